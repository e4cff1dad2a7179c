import { runInThisContext } from 'node:vm';
import { flush } from './gate.js';

/** Jest gives each test file a copy of `process`, on which Node emits nothing. */
const realProcess = runInThisContext('process') as NodeJS.Process;

/** Runs `action`, and gives the reasons of the rejections that it left unhandled. */
export async function unhandledRejectionsOf(action: () => unknown) {
  const reasons: unknown[] = [];
  const collect = (reason: unknown) => reasons.push(reason);
  const others = realProcess.listeners('unhandledRejection');
  for (const listener of others) realProcess.off('unhandledRejection', listener);
  realProcess.on('unhandledRejection', collect);
  try {
    await action();
    await flush();
  } finally {
    realProcess.off('unhandledRejection', collect);
    for (const listener of others) realProcess.on('unhandledRejection', listener);
  }
  return reasons;
}
