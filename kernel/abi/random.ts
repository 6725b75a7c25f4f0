export { createRandom, mix } from "../../machine/random.ts";
