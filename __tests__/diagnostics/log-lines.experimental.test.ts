import { format } from 'node:util';
import { lock, within } from 'context-decorators';
import { FakeProvider } from '../locking/fake-provider.js';

const KEY = '%s %o\r\n"forged" \u001b[31m\0';
const QUOTED = JSON.stringify(KEY);

test("a key stays text in an error's message", async () => {
  const provider = new FakeProvider();
  provider.taken.add(KEY);
  await expect(within(lock(KEY, { provider, ifBusy: 'throw' }), () => undefined)).rejects.toMatchObject({
    key: KEY,
    message: `lock: the lock ${QUOTED} is busy.`,
  });
});

test('a key stays text in the log line of a failed release', async () => {
  const lines: string[] = [];
  const spy = jest
    .spyOn(console, 'error')
    .mockImplementation((...args: unknown[]) => lines.push(format(...args)));
  const provider = new FakeProvider();
  provider.beforeRelease = () => Promise.reject('down');
  await within(lock(KEY, { provider }), () => undefined);
  spy.mockRestore();
  expect(lines).toEqual([`Could not release the lock ${QUOTED}: down`]);
});
