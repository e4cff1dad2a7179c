import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { flush } from './gate.js';

/** Collects garbage, and lets finalisers run, until `isDone` or for at most ten rounds. */
export async function collectGarbage(isDone: () => boolean) {
  setFlagsFromString('--expose-gc');
  const collect = runInNewContext('gc') as () => void;
  for (let round = 0; round < 10 && !isDone(); round++) {
    collect();
    await flush().then(flush);
  }
}
