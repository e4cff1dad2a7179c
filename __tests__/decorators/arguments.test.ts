import {
  fromCallback,
  locked,
  withContext,
  wrap,
  type Call,
  type ContextManager,
  type StoredDecorator,
} from 'context-decorators';
import { whileSubscribed } from 'context-decorators/rxjs';
import { firstValueFrom, of } from 'rxjs';

const manager = { enter() {}, exit() {} };
const sort = (call?: Call) => void (call?.args as string[]).sort();
const GIVEN = ['zoe', 'adam'] as const;

describe.each<[string, (call: Call) => ContextManager | ContextManager[]]>([
  ['a factory', (call) => (sort(call), manager)],
  ['enter', () => ({ ...manager, enter: sort })],
  ['a manager with around', () => ({ ...manager, enter: sort, around: (body) => body() })],
  ['a list', () => [manager, { ...manager, enter: sort }]],
])('when %s sorts args', (_, factory) => {
  const sorting: StoredDecorator = withContext(factory);
  const sortingWithFallback: StoredDecorator = withContext(factory, { fallback: () => [] });

  test("each kind of method gets the caller's arguments", async () => {
    class Bank {
      @sorting plain(...names: string[]) {
        return names;
      }
      @sortingWithFallback withFallback(...names: string[]) {
        return names;
      }
      @sorting async later(...names: string[]) {
        return names;
      }
      @sorting @sorting async stacked(...names: string[]) {
        return names;
      }
      @sorting *rows(...names: string[]) {
        yield names;
      }
      @sorting async *laterRows(...names: string[]) {
        yield names;
      }
      @whileSubscribed(factory) live(...names: string[]) {
        return of(names);
      }
    }
    const bank = new Bank();
    const results = [
      bank.plain(...GIVEN),
      bank.withFallback(...GIVEN),
      await bank.later(...GIVEN),
      await bank.stacked(...GIVEN),
      bank.rows(...GIVEN).next().value,
      (await bank.laterRows(...GIVEN).next()).value,
      await firstValueFrom(bank.live(...GIVEN)),
      wrap(factory, (...names: string[]) => names)(...GIVEN),
    ];
    expect(results).toEqual(results.map(() => GIVEN));
  });

  test.each([2, 3])('the decorators above and below it see all %i of them in order', async (count) => {
    const given = ['zoe', 'max', 'adam'].slice(0, count);
    const seen: unknown[] = [];
    const audited: StoredDecorator = withContext(({ args }) => ({
      enter() {},
      exit: () => void seen.push([...args]),
    }));
    class Bank {
      @audited @sorting @audited async pay(..._names: string[]) {}
    }
    await new Bank().pay(...given);
    expect(seen).toEqual([given, given]);
  });
});

test('a key function may sort args', async () => {
  class Bank {
    @locked({ key: ({ args }) => args.sort() }) async pay(from: string, to: string) {
      return `${from} paid ${to}`;
    }
  }
  expect(await new Bank().pay('zoe', 'adam')).toBe('zoe paid adam');
});

test("each run of a runner, and each subscription, starts from the caller's arguments", async () => {
  const seen: unknown[] = [];
  const reversing = ({ args }: Call) => (seen.push((args as string[]).reverse().join()), manager);
  class Bank {
    @withContext(() =>
      fromCallback(async (body) => [await Promise.resolve(body()), await Promise.resolve(body())]),
    )
    @withContext(reversing)
    async pay(..._names: string[]) {}

    @whileSubscribed(reversing) live(..._names: string[]) {
      return of(1);
    }
  }
  await new Bank().pay(...GIVEN);
  const live = new Bank().live(...GIVEN);
  live.subscribe();
  live.subscribe();
  expect(seen).toEqual(Array(4).fill('adam,zoe'));
});
