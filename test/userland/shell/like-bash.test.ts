// bash and the GNU tools are the reference: each snippet must give their output and status.
import { execFileSync } from "node:child_process";
import fc from "fast-check";
import { expect, type TestContext, test } from "vitest";
import { outsideProgram } from "../../support/cli.ts";
import { linesOf, quote } from "./support.ts";

async function compare(context: TestContext, snippets: string[]) {
  const script = snippets
    .map((snippet) => `bash -c ${quote(snippet)} name one 'two words' '' 2>/dev/null; echo "=$?="`)
    .join("\n");
  const env = { PATH: process.env.PATH, LC_ALL: "C" };
  const theirs = execFileSync(outsideProgram(context, "bash"), { input: script, env });
  const bySnippet = (text: string) =>
    text.split(/(?<==\d+=\n)/).map((output, index) => [snippets[index], output]);
  expect(bySnippet(`${(await linesOf(script)).join("\n")}\n`)).toEqual(bySnippet(String(theirs)));
}

/** One snippet a line. A backslash escapes nothing, and ¤ stands for $ before a brace. */
function each({ raw }: TemplateStringsArray) {
  return raw[0].trim().replaceAll("¤", "$").split(/\n\s*/);
}

test("words, quotes and parameters", (context) =>
  compare(
    context,
    each`
    echo a   b\ \ c 'd  $e' "f  \$g \"h\" \\ \i" j#k # comment
    printf '[%s]' "$@" / $@ / "$*" / $* / "a$@b" / $# $0 "$3" $3 "$4" "" ''
    set --; printf '[%s]' x "$@" y"$@" "$*"; echo $#
    x=' a  b '; printf '[%s]' $x "$x" p$x.q "p"$x"" $x$x
    x=1 y=$x; x+=2; echo $x ¤{y}z $yz; unset x; echo "[$x]"
    e=; echo ¤{e:-d} "[¤{e-d}]" ¤{u-d} ¤{1:+set} ¤{n:=5} $n "[¤{u:+set}]" ¤{u:-$1 "and more"}
    echo {1..5} {5..1..2} {08..11} {-1..1} a{b,c}d{1,2} {a..c} {} {x} "{1..2}" x{,y}
    x=*; y={1,2}; echo "$x" $y $ a$ $'a\tb'
    shift; echo $# $1; shift 5; echo $?; set -- p q; echo $2; set a b c d e f g h i j; echo ¤{10} $10
    echo -n a; echo -e 'b\tc\n\0101'; echo -ne x; echo -x -n; echo
    printf '%5s|%-5s|%03d|%x|%%\n' a b -7 255 c d 1 2
    x=$(echo a; echo b; echo); echo "[$x]" $x "$(echo "$(echo in  ner)")"
    x=$(exit 3); echo $?; x="$(false)"; echo $?; x=1; echo $?; echo $(x=2; echo $x) $x
    export A=1 B; B=2; C=3; D=4 sh -c 'echo $A $B $C $D'; echo "[$D]"
    a=1 b=$a sh -c 'echo $b'; x='p q'; export y=$x; echo $y
    `,
  ));

test("control flow and statuses", (context) =>
  compare(
    context,
    each`
    true && echo a || echo b; false && echo c || echo d; ! true; echo $?; ! false
    if false; then echo a; elif [ 1 -lt 2 ]; then echo b; else echo c; fi; if false; then :; fi
    for x; do echo "<$x>"; done; for x in; do echo no; done; echo $?
    for i in 1 2 3; do for j in a b c; do [ $j = b ] && continue 2; [ $i = 3 ] && break 2; echo $i$j; done; done
    i=0; while [ $i -lt 3 ]; do i=$((i + 1)); echo $i; done; until ((i-- == 1)); do echo $i; done
    set -e; for ((i = 0; i < 4; i++)); do ((i == 1)) && continue; echo $i; done; echo end
    x=1; (x=2; echo $x; exit 4); echo $? $x; { x=3; }; echo $x
    set -e; false || echo a; if false; then :; fi; ! true; false && :; echo b; false; echo c
    set -e; { false && :; } >/dev/null; echo a; (false; echo b); echo c
    set -u; echo "$@" ¤{x-d}; (echo $x); echo $?
    false | cat; echo $?; set -o pipefail; (exit 3) | cat; echo $?
    false; exit
    [ --help = --help ] && test -h && test --help != x
    bash -eo pipefail -c 'false | cat; echo no'; echo $?
    exit 258
    exec echo a; echo b
    nosuchcommand; echo $?; ./nosuchfile; echo $?; exec nosuchcommand; echo no
    (exit 5) & wait $!; echo $?; true && (exit 6) & wait $!; echo $?; wait; echo $?; wait 1
    sleep 5 & kill $!; wait $!; echo $?; sleep 5 & kill -s KILL %%; wait $!; echo $?
    echo a >/dev/null; echo b >&2; { echo c >&2; } 2>&1; echo d &>/dev/null; { echo e >&2; echo f; } 2>&1 >/dev/null
    for t in '' a '-z a' '-n a' '! a = b' '1 -ge 1' 'a -eq 1' 'a -a ! b' 'a = b -o 2 -gt 1' '( a = a )' 'a b' '-d /proc' '-f /proc' '-e /proc/uptime'; do [ $t ]; echo $?; done
    echo $((1 / 0)); echo after
    `,
  ));

test("filters", (context) =>
  compare(
    context,
    each`
    seq 3; seq 2 4; seq 10 -3 1; seq 3 1; seq 0 0.1 0.3
    seq 20 | head -2; seq 20 | tail -n 2; seq 5 | tail -n +4; seq 5 | head -n -3; seq 3 | tail -0; seq 12 | head
    seq 30 | grep 1 | grep -v '^1' | cat; seq 30 | grep -c 2; seq 3 | grep 9
    seq 30 | grep -nE '^(7|2[0-1])$'; seq 30 | grep '^\(7\|8\)$'; seq 30 | grep -w -e 1 -e 3
    echo 'a+b (c) A.B' | grep -o 'a+b\|(c)'; echo 'axb a.B' | grep -oiF a.b; echo 'a 12' | grep -o '[[:digit:]]\+'
    seq 20 | grep -n -A1 -B2 5; seq 3 | grep -q 2; echo $?; grep x /nosuchfile
    seq 12 | wc -l; echo one two | wc; echo -n a | tail -1 | tee | wc -c
    `,
  ));

test("random arithmetic", (context) => {
  const operators = "+ - * / % << >> & | ^ < <= > >= == != && ||".split(" ");
  const { expression } = fc.letrec<{ expression: string }>((tie) => {
    const inner = tie("expression");
    const joined = (...parts: fc.Arbitrary<string>[]) =>
      fc.tuple(...parts).map((texts) => texts.join(" "));
    const one = (...texts: string[]) => fc.constantFrom(...texts);
    return {
      expression: fc.oneof(
        { maxDepth: 4 },
        one("0", "1", "7", "010", "0x1f", "x", "$x", "unset", "9223372036854775807", "(3 ** 41)"),
        one("(x++)", "(--x)", "(x *= 3)", "(y = x)"),
        joined(one("("), inner, one(")")),
        joined(one("-", "!", "~"), one("("), inner, one(")")),
        joined(inner, one(...operators), inner),
        joined(inner, one("?"), inner, one(":"), inner),
      ),
    };
  });
  // The shell reads $x when it gets to it, and bash before anything else.
  const isComparable = (text: string) => !(text.includes("$x") && /x\+\+|--x|x \*=/.test(text));
  const samples = fc.sample(expression.filter(isComparable), { seed: 1, numRuns: 150 });
  return compare(
    context,
    samples.map((text) => `x=5; echo $(( ${text} )) $x $y`),
  );
});
