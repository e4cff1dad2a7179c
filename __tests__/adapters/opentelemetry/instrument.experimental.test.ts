import { SpanStatusCode, trace } from '@opentelemetry/api';
import { locked } from 'context-decorators';
import { instrument } from 'context-decorators/opentelemetry';
import { fakeDriver } from 'context-decorators/testing';
import { transactional, Transactions } from 'context-decorators/transactions';
import { sharedState } from '../../../src/scope/shared.js';
import { startSdk, stopSdk } from './sdk.js';

const taking = (ms: number) => () => new Promise((resolve) => setTimeout(resolve, ms));

class Shop {
  constructor(readonly db: Transactions = new Transactions(fakeDriver({}))) {}

  @locked({ key: ({ args: [key] }) => key })
  async pay(_key: string, body: () => unknown) {
    await body();
  }

  @locked({ key: ({ args: [key] }) => key, timeoutMs: 50 })
  async refund(_key: string) {}

  @locked({ key: 'ship', maxHoldMs: 100 })
  async ship(body: () => unknown) {
    await body();
  }

  @transactional({ retries: 1 })
  async order(body: () => unknown) {
    await body();
  }
}

let stop: () => void;
beforeEach(() => jest.useFakeTimers({ doNotFake: ['nextTick', 'queueMicrotask', 'setImmediate'] }));
afterEach(() => {
  stop();
  stopSdk();
  jest.useRealTimers();
});

test('a scrape shows waits, holds and transactions for each method, and no key, also if the SDK starts later', async () => {
  stop = instrument({ keys: true });
  const sdk = startSdk();
  const shop = new Shop();
  const calls = ['ada', 'bob', 'eve'].flatMap((key) => [
    shop.pay(key, taking(250)),
    shop.pay(key, taking(500)),
    shop.refund(key),
  ]);
  const conflict = Object.assign(new Error('could not serialize'), { code: '40001' });
  const exhausted = () => Promise.reject(new Error('timeout exceeded when trying to connect'));
  calls.push(shop.order(jest.fn(taking(500)).mockRejectedValueOnce(conflict)), shop.ship(taking(150)));
  calls.push(new Shop(new Transactions({ handle: {}, begin: exhausted })).order(taking(0)));
  void Promise.allSettled(calls);
  await jest.advanceTimersByTimeAsync(200);
  expect(await sdk.scrape()).toContain('context_decorators_lock_longest_hold 0.2');
  await jest.advanceTimersByTimeAsync(1000);

  const lines = (await sdk.scrape()).map((line) => line.replace('code_function_name=', ''));
  expect(lines.join()).not.toMatch(/"(ada|bob|eve)"/);
  expect(lines).toEqual(
    expect.arrayContaining([
      'context_decorators_lock_wait_time_sum{"Shop.pay"} 0.75',
      'context_decorators_lock_wait_time_bucket{"Shop.pay",le="0.1"} 3',
      'context_decorators_lock_wait_time_count{"Shop.refund",error_type="timeout"} 3',
      'context_decorators_lock_hold_time_sum{"Shop.pay"} 2.25',
      'context_decorators_lock_hold_time_count{"Shop.ship"} 1',
      'context_decorators_lock_losses_total{"Shop.ship"} 1',
      'context_decorators_lock_longest_hold 0',
      'db_client_connection_wait_time_count{"Shop.order"} 2',
      'db_client_connection_wait_time_count{"Shop.order",error_type="exhausted"} 1',
      'context_decorators_transaction_duration_sum{"Shop.order"} 0.5',
      'context_decorators_transaction_duration_count{"Shop.order",error_type="rolled_back"} 1',
      'context_decorators_transaction_retries_total{"Shop.order"} 1',
    ]),
  );
});

test("each wait, hold and transaction is a child of its own caller's span, and has no key", async () => {
  const sdk = startSdk();
  stop = instrument();
  const shop = new Shop();
  const names = new Map<string | undefined, string>();
  const request = (name: string, call: () => Promise<unknown>) =>
    trace.getTracer('test').startActiveSpan(name, (span) => {
      names.set(span.spanContext().spanId, name);
      call().catch(() => undefined);
    });
  request('first', () => shop.pay('ada', taking(100)));
  request('second', () => shop.pay('ada', () => shop.order(taking(30))));
  request('third', () => shop.refund('ada'));
  await jest.advanceTimersByTimeAsync(1000);

  const spans = sdk.spans().map(({ parentSpanContext, name, duration, status }) => {
    return [names.get(parentSpanContext?.spanId), name, Math.round(duration[1] / 1e6), status.code];
  });
  expect(spans).toEqual([
    ['third', 'lock wait', 50, SpanStatusCode.ERROR],
    ['first', 'lock hold', 100, SpanStatusCode.UNSET],
    ['second', 'lock wait', 100, SpanStatusCode.UNSET],
    ['second', 'connection wait', 0, SpanStatusCode.UNSET],
    ['second', 'transaction', 30, SpanStatusCode.UNSET],
    ['second', 'lock hold', 30, SpanStatusCode.UNSET],
  ]);
  expect(sdk.spans()[0].attributes).toEqual({ 'code.function.name': 'Shop.refund', 'error.type': 'timeout' });
});

test('with keys: true a span has its key, and after the stop no event is made and no gauge is read', async () => {
  const sdk = startSdk();
  stop = instrument({ keys: true });
  await new Shop().pay('ada', () => undefined);
  await jest.advanceTimersByTimeAsync(0);
  stop();
  expect(sharedState().observer).toBeUndefined();
  await new Shop().pay('bob', () => undefined);

  expect(sdk.spans().map(({ attributes }) => attributes['context_decorators.lock.key'])).toEqual(['ada']);
  expect((await sdk.scrape()).join()).not.toContain('longest_hold');
});

test('bad options are refused', () => {
  stop = () => undefined;
  expect(() => instrument({ key: true } as never)).toThrow('instrument: there is no option "key"');
  expect(() => instrument({ keys: 'yes' } as never)).toThrow('keys to be a boolean');
});
