import { SpanStatusCode, trace } from '@opentelemetry/api';
import { LockBusyError } from 'context-decorators';
import { traced } from 'context-decorators/opentelemetry';
import { lockName } from '../../../src/locking/keys.js';
import { gate } from '../../support/gate.js';
import { startSdk, stopSdk } from './sdk.js';

@traced({ except: ['fail'] })
class Checkout {
  async pay(prices: Promise<number[]>) {
    return this.total(await prices);
  }

  total(prices: number[]) {
    if (prices.length === 0) throw new RangeError('The basket is empty.');
    return prices.reduce((sum, price) => sum + price);
  }

  async *totals() {
    yield this.total([1]);
    yield this.total([2]);
  }

  @traced({ name: 'failing' })
  async fail(error: unknown) {
    throw error;
  }
}

afterEach(stopSdk);

test('overlapping calls each get a span, with the inner call as its child and a failure as its status', async () => {
  const sdk = startSdk();
  const [full, empty] = [gate<number[]>(), gate<number[]>()];
  const [first, second] = [new Checkout().pay(full), new Checkout().pay(empty)];
  empty.open([]);
  await expect(second).rejects.toThrow('empty');
  full.open([2, 3]);
  await expect(first).resolves.toBe(5);

  const spans = sdk.spans();
  const ids = spans.map((span) => span.spanContext().spanId);
  expect(
    spans.map(({ name, status, parentSpanContext }) => [name, status.code, parentSpanContext?.spanId]),
  ).toEqual([
    ['Checkout.total', SpanStatusCode.ERROR, ids[1]],
    ['Checkout.pay', SpanStatusCode.ERROR, undefined],
    ['Checkout.total', SpanStatusCode.UNSET, ids[3]],
    ['Checkout.pay', SpanStatusCode.UNSET, undefined],
  ]);
  expect(spans[0].attributes).toEqual({ 'code.function.name': 'Checkout.total', 'error.type': 'RangeError' });
  expect(spans[0].events[0].attributes?.['exception.message']).toBe('The basket is empty.');
  expect(await sdk.scrape()).toEqual(
    expect.arrayContaining([
      'context_decorators_call_duration_count{code_function_name="Checkout.pay"} 1',
      'context_decorators_call_duration_count{code_function_name="Checkout.pay",error_type="RangeError"} 1',
    ]),
  );
});

test('it works with no SDK, and follows one that starts later', async () => {
  expect(new Checkout().total([1, 2])).toBe(3);
  const sdk = startSdk();
  class Express extends Checkout {}
  expect(new Express().total([1, 2])).toBe(3);
  expect(sdk.spans().map(({ name }) => name)).toEqual(['Express.total']);
  expect(await sdk.scrape()).toContain(
    'context_decorators_call_duration_count{code_function_name="Express.total"} 1',
  );
});

test("a generator's span is active in its steps, and not in its consumer", async () => {
  const sdk = startSdk();
  for await (const total of new Checkout().totals())
    expect([total, trace.getActiveSpan()]).toEqual([total, undefined]);
  const [first, second, whole] = sdk.spans();
  expect([first.parentSpanContext, second.parentSpanContext]).toEqual([
    whole.spanContext(),
    whole.spanContext(),
  ]);
});

test.each([
  [new LockBusyError('the lock "ada" is busy'), 'LockBusyError'],
  [new Error('wrapped: the lock "ada" is busy', { cause: new LockBusyError() }), 'Error'],
  [new TypeError(`${lockName('ada')} came too late`), 'TypeError'],
  [undefined, '_OTHER'],
])('%s is thrown on, and gives the span its type but no key', async (error, type) => {
  const sdk = startSdk();
  await expect(new Checkout().fail(error)).rejects.toBe(error);
  const [{ name, attributes, events, status }] = sdk.spans();
  expect([name, attributes['error.type'], events, status]).toEqual([
    'failing',
    type,
    [],
    { code: SpanStatusCode.ERROR },
  ]);
});

test('bad options are refused when the class is defined', () => {
  const define = (options: object) => {
    class Service {
      @traced(options) run() {}
    }
    return Service;
  };
  expect(() => define({ label: 'x' })).toThrow('there is no option "label"');
  expect(() => define({ name: 1 })).toThrow('name to be a string');
});
