import { ContextVar, currentSignal, deadline, fromCallback, nullContext, suppress } from 'context-decorators';
import type { Context } from 'context-decorators';
import { whileSubscribed } from 'context-decorators/rxjs';
import * as rx from 'rxjs';
import { flush, gate } from '../../support/gate.js';
import { fail, labelOf, recorder } from '../../support/recorder.js';

let { log, manager, asyncManager } = recorder();
beforeEach(() => ({ log, manager, asyncManager } = recorder()));
afterEach(() => jest.restoreAllMocks());

/** What a decorated method that returns `source()` gives. */
function decorated<T>(make: () => Context | (() => Context)[], source: () => rx.Observable<T>) {
  class Feed {
    @whileSubscribed(make)
    values() {
      return source();
    }
  }
  return new Feed().values();
}

const listen = (observable: rx.Observable<unknown>) =>
  observable.subscribe({
    next: (value) => log.push(`next ${String(value)}`),
    error: (error) => log.push(`error ${labelOf(error)}`),
    complete: () => log.push('complete'),
  });

const withTeardown = <T>(source: rx.Observable<T>) => source.pipe(rx.finalize(() => log.push('teardown')));

describe.each(['sync', 'async'])('with a manager that is %s', (mode) => {
  const make = () => (mode === 'sync' ? manager('m') : asyncManager('m'));
  const settle = () => (mode === 'sync' ? undefined : flush());

  test.each([
    ['complete', ['exit m ok', 'complete']],
    ['error', ['exit m source', 'error source']],
    ['unsubscribe', ['exit m ok']],
  ])(
    'at %s the source is torn down, then the context exits, then the subscriber hears',
    async (how, ending) => {
      const source = new rx.Subject<number>();
      const subscription = listen(decorated(make, () => withTeardown(source)));
      await settle();
      source.next(1);
      if (how === 'complete') source.complete();
      else if (how === 'error') source.error(new Error('source'));
      else subscription.unsubscribe();
      await settle();
      expect(log).toEqual(['enter m', 'next 1', 'teardown', ...ending]);
    },
  );

  test('a source that ends at once is torn down before the exit too', async () => {
    const source = new rx.Observable((subscriber) => {
      subscriber.complete();
      return () => log.push('teardown');
    });
    listen(decorated(make, () => source));
    await settle();
    expect(log).toEqual(['enter m', 'teardown', 'exit m ok', 'complete']);
  });

  test('a synchronous source stops when the subscriber has had enough', async () => {
    const counted = rx.range(1, 1000).pipe(rx.tap((value) => log.push(`made ${value}`)));
    listen(decorated(make, () => withTeardown(counted)).pipe(rx.take(1)));
    await settle();
    expect(log).toEqual(['enter m', 'made 1', 'next 1', 'complete', 'teardown', 'exit m ok']);
  });

  test('an error from the method reaches the exit and the subscriber', async () => {
    listen(decorated(make, () => fail('method')));
    await settle();
    expect(log).toEqual(['enter m', 'exit m method', 'error method']);
  });

  test('a teardown that throws is a failure, and the context still exits', async () => {
    const source = new rx.Subject();
    listen(decorated(make, () => source.pipe(rx.finalize(() => fail('teardown')))));
    await settle();
    source.complete();
    await settle();
    expect(log).toEqual([
      'enter m',
      expect.stringMatching(/^exit m .*teardown/s),
      expect.stringMatching(/^error .*teardown/s),
    ]);
  });
});

test('nothing runs before a subscription, and each one has a fresh context and call of the method', () => {
  class Feed {
    private count = 0;

    @whileSubscribed(({ self, args: [label], className, name }) =>
      manager(`${className}.${name} ${label} ${self.count}`),
    )
    values(label: string): rx.Observable<string> {
      return rx.of(`${label}${++this.count}`);
    }
  }
  const values = new Feed().values('a');
  expect(log).toEqual([]);
  listen(values.pipe(rx.repeat(2)));
  expect(log).toEqual([
    ...['enter Feed.values a 0', 'next a1', 'exit Feed.values a 0 ok'],
    ...['enter Feed.values a 1', 'next a2', 'exit Feed.values a 1 ok'],
    'complete',
  ]);
});

test('a suppressed error completes the stream', () => {
  const failing = () =>
    rx.concat(
      rx.of(1),
      rx.throwError(() => new RangeError('source')),
    );
  listen(decorated(() => suppress(RangeError), failing));
  expect(log).toEqual(['next 1', 'complete']);
});

test('a failed exit turns completion into an error', () => {
  listen(decorated(() => manager('m', () => fail('exit')), rx.of));
  expect(log).toEqual(['enter m', 'exit m ok', 'error exit']);
});

test('when an entry of a list fails, the earlier ones exit and the method does not run', () => {
  const list = () => [() => manager('a'), () => fail('b')];
  listen(decorated(list, () => fail('method')));
  expect(log).toEqual(['enter a', 'exit a b', 'error b']);
});

test('a subscriber that leaves during the entry has its context exited, and the method never runs', async () => {
  listen(
    decorated(
      () => asyncManager('m'),
      () => fail('method'),
    ),
  ).unsubscribe();
  await flush();
  expect(log).toEqual(['enter m', 'exit m ok']);
});

test('a failure after the subscriber has left is logged, whether of the entry or the exit', async () => {
  const logged = jest.spyOn(console, 'error').mockImplementation(() => {});
  const entering = gate<Context>();
  listen(
    decorated(
      () => entering as Context,
      () => rx.NEVER,
    ),
  ).unsubscribe();
  entering.fail(new Error('entry'));
  await flush();
  listen(
    decorated(
      () => manager('m', () => fail('exit')),
      () => rx.NEVER,
    ),
  ).unsubscribe();
  expect(logged.mock.calls.map(([, method, error]) => `${method}: ${labelOf(error)}`)).toEqual([
    'Feed.values: entry',
    'Feed.values: exit',
  ]);
});

test("such a failure goes to rxjs's onUnhandledError where that is set", () => {
  const handler = jest.fn();
  jest.replaceProperty(rx.config, 'onUnhandledError', handler);
  listen(
    decorated(
      () => manager('m', () => fail('exit')),
      () => rx.NEVER,
    ),
  ).unsubscribe();
  expect(handler.mock.calls).toEqual([[new Error('exit')]]);
});

test('the source and its teardown see variables and the signal, and the subscriber does not', async () => {
  const user = new ContextVar<string>('user');
  const note = (place: string) => () => log.push(`${place}: ${user.peek()}, ${currentSignal()?.aborted}`);
  const values = decorated(
    () => [() => user.bind(nullContext('ada')), () => deadline(86_400_000)],
    () => rx.timer(0).pipe(rx.tap(note('source')), rx.finalize(note('teardown'))),
  );
  await rx.lastValueFrom(values.pipe(rx.tap({ next: note('next'), complete: note('complete') })));
  expect(log).toEqual([
    'source: ada, false',
    'next: undefined, undefined',
    'teardown: ada, false',
    'complete: undefined, undefined',
  ]);
});

test('on a class it wraps the chosen methods, generic ones too', () => {
  @whileSubscribed(({ name }) => manager(name), { except: ['size'] })
  class Feed {
    @whileSubscribed(() => manager('inner'))
    just<T>(value: T) {
      return rx.of(value);
    }
    size() {
      return 7;
    }
  }
  listen(new Feed().just(new Feed().size()));
  expect(log).toEqual(['enter just', 'enter inner', 'next 7', 'exit inner ok', 'exit just ok', 'complete']);
});

describe('misuse', () => {
  test('a runner is refused', async () => {
    const values = decorated(() => fromCallback((body) => body()), rx.of);
    await expect(rx.lastValueFrom(values)).rejects.toThrow(/Feed\.values: a runner .* this subscription/);
  });

  test('a result that is no Observable is an error that names the method', () => {
    listen(
      decorated(
        () => manager('m'),
        () => [1] as never,
      ),
    );
    expect(log.at(-1)).toBe(
      'error Feed.values: expected it to return an Observable, got an array. Use @withContext.',
    );
  });

  test('an async method is refused when the class is defined', () => {
    expect(() => {
      @whileSubscribed(() => nullContext())
      class Feed {
        async save() {}
      }
      return Feed;
    }).toThrow('save is async or a generator');
  });

  test.each([
    [nullContext(), undefined, 'expected a factory'],
    [nullContext, { fallback() {} }, 'no option "fallback"'],
  ])('the arguments %p and %p are refused when the class is defined', (factory, options, message) => {
    expect(() => {
      class Feed {
        @whileSubscribed(factory as () => Context, options as undefined)
        values() {
          return rx.EMPTY;
        }
      }
      return Feed;
    }).toThrow(message);
  });
});
