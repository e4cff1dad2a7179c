import { getEventListeners } from 'node:events';
import { abortOn, ContextError, currentSignal, lock, within } from 'context-decorators';
import { gate } from '../support/gate.js';

const reason = new Error('the client left');

test("currentSignal() aborts with the signal's reason, also if that has aborted already", () => {
  const controller = new AbortController();
  within(abortOn(controller.signal), () => {
    const signal = currentSignal();
    expect(signal?.aborted).toBe(false);
    controller.abort(reason);
    expect(signal?.reason).toBe(reason);
  });
  expect(within(abortOn(controller.signal), () => currentSignal())?.reason).toBe(reason);
});

test('an outer signal aborts an inner block, and never the other way round', () => {
  const [outer, inner] = [new AbortController(), new AbortController()];
  within(abortOn(outer.signal), () => {
    within(abortOn(inner.signal), () => inner.abort());
    expect(currentSignal()?.aborted).toBe(false);
    within(abortOn(new AbortController().signal), () => {
      outer.abort(reason);
      expect(currentSignal()?.reason).toBe(reason);
    });
  });
});

test('undefined leaves the enclosing signal as it is', () => {
  expect(within(abortOn(undefined), () => currentSignal())).toBeUndefined();
  const signal = AbortSignal.abort(reason);
  expect(within([abortOn(signal), abortOn(undefined)], () => currentSignal())?.reason).toBe(reason);
});

test('a wait for a lock ends at the abort', async () => {
  const [controller, leave] = [new AbortController(), gate()];
  const holder = within(lock('k'), () => leave);
  const waiter = within([abortOn(controller.signal), lock('k')], () => 'entered');
  controller.abort(reason);
  await expect(waiter).rejects.toBe(reason);
  leave.open();
  await holder;
});

test('blocks that overlap share one listener, and the last one removes it', async () => {
  const { signal } = new AbortController();
  const gates = [gate(), gate(), gate()];
  const calls = gates.map((leave) => within(abortOn(signal), () => leave));
  const counts = [];
  for (const [index, leave] of gates.entries()) {
    leave.open();
    await calls[index];
    counts.push(getEventListeners(signal, 'abort').length);
  }
  expect(counts).toEqual([1, 1, 0]);
});

test('it refuses what is no signal, and a second entry', () => {
  expect(() => abortOn(new AbortController() as never)).toThrow(
    'abortOn: expected an AbortSignal or undefined, got an instance of AbortController.',
  );
  const manager = abortOn(new AbortController().signal);
  expect(() => within([manager, manager], () => 1)).toThrow(ContextError);
});
