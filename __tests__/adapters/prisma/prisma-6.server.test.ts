import { isFullRun } from '../../support/size.js';
import { prismaContract } from './contract.js';

if (isFullRun) {
  // As WebAssembly, the Rust engine never clears a transaction's timers, and they would keep Jest running.
  const { setTimeout } = globalThis;
  globalThis.setTimeout = Object.assign((run: () => void, ms = 0, ...args: []) => {
    const timer = setTimeout(run, ms, ...args);
    return ms === 2 ** 31 - 1 ? timer.unref() : timer;
  }, setTimeout);

  prismaContract('6-oldest', 'postgresql', true);
  for (const database of ['postgresql', 'mysql', 'sqlite'] as const) {
    prismaContract('6-oldest', database);
    prismaContract('6-newest', database);
    // That engine can't read the error that an SQLite adapter gives for a busy database.
    if (database !== 'sqlite') prismaContract('6-newest+library', database);
  }
} else {
  prismaContract('6-oldest', 'postgresql');
}
