import {
  ContextVar,
  detached,
  fromCallback,
  locked,
  timed,
  withContext,
  within,
  wrap,
  type StoredDecorator,
} from 'context-decorators';
import { flush } from '../support/gate.js';
import { labelOf, recorder } from '../support/recorder.js';
import { unhandledRejectionsOf } from '../support/unhandled-rejections.js';

const { log, manager, asyncManager } = recorder();
const tenant = new ContextVar<string>('tenant');
let logged: jest.SpyInstance;
beforeEach(() => {
  log.splice(0);
  logged = jest.spyOn(console, 'error').mockImplementation();
});
afterEach(() => logged.mockRestore());

class Query implements PromiseLike<string> {
  where() {
    return this;
  }
  get and() {
    return this;
  }
  then: PromiseLike<string>['then'] = (...reactions) => {
    log.push(`query for ${String(tenant.peek())}`);
    return Promise.resolve('rows').then(...reactions);
  };
}

const timing: StoredDecorator = timed({ report() {} });
const waiting: StoredDecorator = withContext(() => asyncManager('waiting'));
const inner: StoredDecorator = withContext(() => [manager('inner'), tenant.provide('ann')]);

function repository(outer: StoredDecorator, middle: StoredDecorator) {
  class Orders {
    @outer @middle @inner remove() {
      return new Query();
    }
  }
  return new Orders();
}

describe.each<[string, StoredDecorator, StoredDecorator]>([
  ['@timed', timing, timing],
  ['a free lock', locked(), timing],
  ['a context that waits, above', waiting, timing],
  ['a context that waits, below', timing, waiting],
  ['a fallback', withContext(() => manager('a'), { fallback: () => 'none' }), timing],
  ['a retry', withContext(() => fromCallback((body) => Promise.resolve(body()).catch(body))), waiting],
])('under %s', (_name, outer, middle) => {
  test.each([
    ['a method', (query: Query) => query.where()],
    ['a getter', (query: Query) => query.and.where()],
  ])('a query that is refined by %s never runs, and the contexts exit', async (_how, refine) => {
    const unhandled = await unhandledRejectionsOf(() => {
      expect(() => refine(repository(outer, middle).remove())).toThrow(TypeError);
    });
    expect(log.filter((line) => line.startsWith('query'))).toEqual([]);
    expect(log).toContainEqual(expect.stringMatching(/^exit inner Orders.remove: its caller refined/));
    expect(unhandled).toEqual([]);
  });

  test('a query that is only probed for what it lacks runs once, inside the contexts', async () => {
    const call = repository(outer, middle).remove();
    expect(Reflect.get(call, 'subscribe')).toBeUndefined();
    expect(call).toBeInstanceOf(Promise);
    expect(await call).toBe('rows');
    expect(log.filter((line) => !/waiting| a\b/.test(line))).toEqual([
      'enter inner',
      'query for ann',
      'exit inner ok',
    ]);
  });
});

test('the error names the fix: it is thrown if the method has returned, and otherwise logged', async () => {
  const message = /^Orders.remove: its caller refined the query with where, .* list the method in except/;
  expect(() => repository(timing, timing).remove().where()).toThrow(message);
  await flush();
  expect(logged).not.toHaveBeenCalled();

  expect(() => repository(waiting, timing).remove().where()).toThrow('where is not a function');
  await flush();
  expect(logged.mock.calls.map(([error]) => labelOf(error))).toEqual([expect.stringMatching(message)]);
});

test('a caller that catches the error and awaits the call gets it again', async () => {
  const call = repository(timing, timing).remove();
  expect(() => call.where()).toThrow(TypeError);
  await expect(call).rejects.toThrow('refined');
});

test('wrap guards a query too, and a query that nobody awaits still runs', async () => {
  const remove = wrap(
    () => tenant.provide('bob'),
    () => new Query(),
  );
  expect(() => (remove() as unknown as Query).where()).toThrow('refined');
  void remove();
  await flush();
  expect(log).toEqual(['query for bob']);
});

describe('a lazy subclass of Promise', () => {
  class Statement extends Promise<string> {
    text = 'DELETE';
    where() {
      this.text += ' WHERE';
      return this;
    }
    override then: Promise<string>['then'] = (...reactions) =>
      Promise.resolve((log.push(this.text), this.text)).then(...reactions);
  }
  function remove(outer: StoredDecorator) {
    class Orders {
      @outer @timing remove() {
        return new Statement(() => undefined);
      }
    }
    return new Orders().remove();
  }

  test('is refined before it starts', async () => {
    expect(await remove(timing).where()).toBe('DELETE WHERE');
  });

  test.each([waiting, locked()] as StoredDecorator[])(
    "never runs where it can't be refined: %#",
    async (outer) => {
      expect(() => remove(outer).where()).toThrow(TypeError);
      await flush();
      expect(log).not.toContain('DELETE');
    },
  );

  test("isn't run again without its refinement", async () => {
    const twice: StoredDecorator = withContext(() =>
      fromCallback((body) => Promise.resolve(body()).then(body)),
    );
    await expect(remove(twice).where()).rejects.toThrow('refined');
    expect(log).toEqual(['DELETE WHERE']);
  });
});

test('detached runs a lazy query outside, and returns a promise of its rows', async () => {
  const rows = within(tenant.provide('ann'), () => ({ pending: detached(() => new Query()) })).pending;
  expect(log).toEqual(['query for undefined']);
  expect(rows).toBeInstanceOf(Promise);
  expect(await rows).toBe('rows');
});
