import { patched, wrap } from 'context-decorators';
import { patchedEnv } from 'context-decorators/node';

/** Wraps the function of one test: `test('…', onLaunchDay(async () => { … }))`. */
export function onLaunchDay(body: () => Promise<void>): () => Promise<void> {
  return wrap(
    () => [patchedEnv({ NEW_CHECKOUT: 'on' }), patched(Date, { now: () => Date.UTC(2030, 0, 1) })],
    body,
  );
}
