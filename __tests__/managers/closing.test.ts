import { opendir } from 'node:fs/promises';
import { closing, within } from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { fail } from '../support/recorder.js';

test('the thing is the value, and is closed after a sync body with no promise', () => {
  const log: string[] = [];
  const door = {
    name: 'door',
    close() {
      log.push(`close ${this.name}`);
    },
  };
  expect(within(closing(door), ({ name }) => log.push(`use ${name}`))).toBe(1);
  expect(log).toEqual(['use door', 'close door']);
});

test('the call waits for an async close', async () => {
  const closed = gate();
  const log: string[] = [];
  const call = within(closing({ close: () => closed }), () => 'result').then((result) => log.push(result));
  await flush();
  log.push('closed');
  closed.open();
  await call;
  expect(log).toEqual(['closed', 'result']);
});

test('a close that gives true suppresses nothing', async () => {
  expect(() => within(closing({ close: () => true }), () => fail('body'))).toThrow('body');
  await expect(within(closing({ close: async () => true }), () => fail('body'))).rejects.toThrow('body');
});

test("a failed close has the body's error as its cause", async () => {
  const call = within(closing({ close: async () => fail('close') }), () => fail('body'));
  await expect(call).rejects.toMatchObject({ message: 'close', cause: { message: 'body' } });
});

test('a real directory handle is closed', async () => {
  const folder = await within(closing(await opendir(__dirname)), (opened) => opened);
  expect(() => folder.readSync()).toThrow('closed');
});

test.each([[undefined], [null], ['file'], [{}], [{ close: true }], [Promise.resolve({ close() {} })]])(
  '%p is refused',
  (thing) => expect(() => closing(thing as never)).toThrow('closing: expected an object with a close method'),
);
