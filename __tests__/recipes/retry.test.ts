import { Uploader } from '../../examples/recipes/retry.js';
import { flush } from '../support/gate.js';
import { fail } from '../support/recorder.js';

/** An uploader whose attempts fail at the given steps. */
function flaky(...failingSteps: string[]) {
  const log: string[] = [];
  let attempts = 0;
  const step = async (name: string) => {
    await flush();
    log.push(name);
    if (failingSteps.includes(name)) fail(name);
  };
  const uploader = new Uploader(async () => {
    const id = ++attempts;
    await step(`open ${id}`);
    return {
      send: (text) => step(`send ${id}`).then(() => `${text} on ${id}`),
      close: () => step(`close ${id}`),
    };
  });
  return { log, uploader };
}

test('each attempt has a fresh channel, closed before the next is opened', async () => {
  const { log, uploader } = flaky('send 1', 'open 2');
  await expect(uploader.upload('report')).resolves.toBe('report on 3');
  expect(log).toEqual(['open 1', 'send 1', 'close 1', 'open 2', 'open 3', 'send 3', 'close 3']);
});

test('when every attempt fails the last error arrives, and no channel is left open', async () => {
  const { log, uploader } = flaky('send 1', 'send 2', 'send 3');
  await expect(uploader.upload('report')).rejects.toThrow('send 3');
  expect(log).toEqual([1, 2, 3].flatMap((id) => [`open ${id}`, `send ${id}`, `close ${id}`]));
});
