import { isFullRun } from '../../support/size.js';
import { prismaContract } from './contract.js';

if (isFullRun) {
  // As WebAssembly, the Rust engine never clears a transaction's timers, and they would keep Jest running.
  const { setTimeout } = globalThis;
  globalThis.setTimeout = Object.assign((run: () => void, ms = 0, ...args: []) => {
    const timer = setTimeout(run, ms, ...args);
    return ms === 2 ** 31 - 1 ? timer.unref() : timer;
  }, setTimeout);

  for (const project of ['6-oldest', '6-newest', '6-newest+library'] as const) {
    for (const database of ['postgresql', 'mysql', 'sqlite'] as const) prismaContract(project, database);
  }
} else {
  prismaContract('6-oldest', 'postgresql');
}
