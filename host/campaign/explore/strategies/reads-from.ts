// A search guided by which write each read sees.
//
// It works on places in the program rather than on tasks, so a hundred threads that run the same
// code are no harder than two. Each schedule ranks the places at random, and wishes that a few
// reads see writes that they have seldom seen. A read is put off until its write has come, and
// other writes are then put off until the read has seen it.
import { SyncCall } from "../../../../kernel/abi/sync.ts";
import { type Move, MoveKind } from "../../../../kernel/interface/steering.ts";
import { mix } from "../../../../machine/random.ts";
import { type Random, randomBelow, type Scorer, type Strategy } from "./scoring.ts";

const MAX_WISHES = 4;
const CHANCES_TO_RERANK = [0, 0, 0.1, 0.5];
/** More than ranks differ by. */
const PUT_OFF = 2;
/** Orders the tasks that are at one place. */
const TIE_BREAK = 2 ** -10;

/** A call at a source line, on one object. */
class Place {
  readonly object: number;
  rank = 0;
  /** The schedule that `rank` was drawn for. */
  rankedFor = -1;
  /** Where the outermost lock around it is taken. Waiting inside that would hold others up. */
  entrance: Place = this;
  /** For a read: how often it has seen each write. Undefined is the variable's first value. */
  readonly timesSeen = new Map<Place | undefined, number>();

  constructor(object: number) {
    this.object = object;
  }
}

interface Wish {
  readonly read: Place;
  readonly write: Place | undefined;
  /** The entrances of the variable's other writes. */
  readonly rivals: ReadonlySet<Place>;
  /** Whether the variable holds the wished-for value now. */
  isReady: boolean;
}

/** What is learned from schedule to schedule. */
class Atlas {
  readonly reads: Place[] = [];
  readonly #places = new Map<number, Place>();
  readonly #writesByObject = new Map<number, Set<Place>>();

  placeOf({ kind, call, site, object, pid }: Move): Place {
    // Built-in programs have no source lines, and neither has a tie between timers.
    const key =
      mix(site === 0 ? -pid : site, object * 2048 + (kind > MoveKind.Global ? -kind : call)) >>> 2;
    let place = this.#places.get(key);
    if (!place) {
      place = new Place(object);
      this.#places.set(key, place);
    }
    return place;
  }

  noteRead(read: Place, write: Place | undefined): void {
    if (read.timesSeen.size === 0) this.reads.push(read);
    read.timesSeen.set(write, (read.timesSeen.get(write) ?? 0) + 1);
  }

  noteWrite(write: Place): void {
    const writes = this.#writesByObject.get(write.object) ?? new Set();
    this.#writesByObject.set(write.object, writes.add(write));
  }

  drawWish(read: Place, random: Random): Wish {
    const writes = [...(this.#writesByObject.get(read.object) ?? [])];
    let write: Place | undefined;
    let lowestDraw = Infinity;
    for (const candidate of [undefined, ...writes]) {
      const draw = random() * Math.log(2 + (read.timesSeen.get(candidate) ?? 0));
      if (draw < lowestDraw) [write, lowestDraw] = [candidate, draw];
    }
    const rivals = new Set(
      writes.filter((other) => other !== write).map((other) => other.entrance),
    );
    return { read, write, rivals, isReady: write === undefined };
  }

  drawWishes(random: Random): Wish[] {
    const count = this.reads.length === 0 ? 0 : 1 + randomBelow(random, MAX_WISHES);
    const draw = (): Place => this.reads[randomBelow(random, this.reads.length)];
    return [...new Set(Array.from({ length: count }, draw))].map((read) =>
      this.drawWish(read, random),
    );
  }
}

function isAccess({ kind, call }: Move): boolean {
  return kind !== MoveKind.Local && call >= SyncCall.Load && call <= SyncCall.CompareExchange;
}

function isPutOff(place: Place, { read, rivals, isReady }: Wish): boolean {
  return isReady ? place !== read.entrance && rivals.has(place) : place === read.entrance;
}

function createScorer(atlas: Atlas, schedule: number, random: Random): Scorer {
  const chanceToRerank = CHANCES_TO_RERANK[randomBelow(random, CHANCES_TO_RERANK.length)];
  const lastWrites = new Map<number, Place>();
  const entrances = new Map<number, Place>();
  let wishes = atlas.drawWishes(random);

  const onRead = (read: Place): void => {
    atlas.noteRead(read, lastWrites.get(read.object));
    wishes = wishes.filter((wish) => wish.read !== read || !wish.isReady);
  };

  const onWrite = (write: Place): void => {
    atlas.noteWrite(write);
    lastWrites.set(write.object, write);
    for (const wish of wishes)
      if (wish.read.object === write.object) wish.isReady = wish.write === write;
    wishes = wishes.filter((wish) => wish.isReady || wish.write !== undefined);
  };

  return {
    score(move) {
      const place = atlas.placeOf(move);
      if (place.rankedFor !== schedule) [place.rank, place.rankedFor] = [random(), schedule];
      let score = place.rank + random() * TIE_BREAK;
      for (const wish of wishes) if (isPutOff(place, wish)) score -= PUT_OFF;
      return score;
    },
    onMove(move) {
      const place = atlas.placeOf(move);
      if (move.kind > MoveKind.Global || random() < chanceToRerank) place.rankedFor = -1;
      if (!move.holdsLock) entrances.set(move.pid, place);
      if (!isAccess(move)) return;
      place.entrance = entrances.get(move.pid) ?? place;
      if (move.call !== SyncCall.Store) onRead(place);
      if (move.call !== SyncCall.Load) onWrite(place);
    },
  };
}

/** The strategy learns as it goes, so each batch of schedules makes its own. */
export function createReadsFrom(): Strategy {
  const atlas = new Atlas();
  let schedules = 0;
  return (random) => createScorer(atlas, schedules++, random);
}
