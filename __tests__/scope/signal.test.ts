import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import * as thisCopy from 'context-decorators';
import { currentSignal, deadline, DeadlineError, detached, withContext, within } from 'context-decorators';
import { Cancellation } from '../../src/scope/cancellation.js';
import { gate } from '../support/gate.js';

// Only the clock of the deadlines is fake: fetch and the server keep Node's own timers.
beforeEach(() => jest.useFakeTimers({ doNotFake: ['nextTick', 'queueMicrotask', 'setImmediate'] }));
afterEach(() => jest.useRealTimers());

test('a deadline cancels a real fetch, and the server sees the client go', async () => {
  const arrived = gate<ServerResponse>();
  const server = createServer((_request, response) => arrived.open(response)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  class Client {
    @withContext(() => deadline(2000))
    async load() {
      return fetch(`http://127.0.0.1:${(server.address() as AddressInfo).port}/`, {
        signal: currentSignal(),
      });
    }
  }
  try {
    const loading = new Client().load();
    const response = await arrived;
    const closed = once(response, 'close');
    jest.advanceTimersByTime(2000);
    await expect(loading).rejects.toBeInstanceOf(DeadlineError);
    await closed;
    expect(response.writableEnded).toBe(false);
  } finally {
    server.closeAllConnections();
    server.close();
  }
});

test('concurrent calls each have their own signal, and detached work has none', async () => {
  const resume = gate();
  const calls = [100, 500].map((ms) =>
    within(deadline(ms), () => resume.then(() => [currentSignal()?.aborted, detached(currentSignal)])),
  );
  jest.advanceTimersByTime(100);
  resume.open();
  expect(await Promise.all(calls)).toEqual([
    [true, undefined],
    [false, undefined],
  ]);
});

test('work that outlives a block stays aborted if it was, and otherwise answers to the enclosing one', async () => {
  await within(deadline(900), async (outer) => {
    const resume = gate();
    const start = () => ({ signal: resume.then(currentSignal) });
    const onTime = within(deadline(100), start);
    const late = within(deadline(0), start);
    resume.open();
    expect(await onTime.signal).toBe(outer);
    expect((await late.signal)?.aborted).toBe(true);
  });
});

test('a block that outlives the one around it still hears of an earlier deadline further out', async () => {
  await within(deadline(100), async (outer) => {
    const resume = gate();
    const { job } = within([deadline(500), deadline(500)], () => ({
      job: within(deadline(900), (signal) => resume.then(() => signal.reason as unknown)),
    }));
    jest.advanceTimersByTime(100);
    resume.open();
    expect(await job).toBeInstanceOf(DeadlineError);
    expect(await job).toBe(outer.reason);
  });
});

test('two that follow each other, as a transaction and a lock inside it do, abort together once', () => {
  const transaction = new Cancellation();
  const lock = new Cancellation(transaction);
  transaction.follow(lock);
  const heard = jest.fn();
  transaction.onAbort(heard);
  expect(transaction.check()).toBeUndefined();
  lock.abort('lost');
  expect(heard.mock.calls).toEqual([['lost']]);
});

test('two copies of the package share one signal, and nest their deadlines', async () => {
  let other = thisCopy;
  await jest.isolateModulesAsync(async () => {
    other = jest.requireActual('context-decorators');
  });
  expect(other.deadline).not.toBe(deadline);

  within([deadline(100), other.deadline(500)], (outer, inner) => {
    expect(currentSignal()).toBe(inner);
    expect(other.currentSignal()).toBe(inner);
    jest.advanceTimersByTime(100);
    expect(inner.reason).toBeInstanceOf(DeadlineError);
    expect(inner.reason).toBe(outer.reason);
  });
});
