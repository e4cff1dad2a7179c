import { AsyncLocalStorage } from 'node:async_hooks';
import { ContextVar, timed, within, type Timing } from 'context-decorators';
import { gate } from '../support/gate.js';
import { fail, labelOf } from '../support/recorder.js';

let log: string[];
const report = ({ label, durationMs, failure }: Timing) =>
  log.push(`${label} ${durationMs}${failure ? ` ${labelOf(failure.error)}` : ''}`);

beforeEach(() => {
  log = [];
  jest.useFakeTimers();
});
afterEach(() => {
  jest.useRealTimers();
  jest.restoreAllMocks();
});

class Search {
  @timed({ report })
  count(ms: number) {
    jest.advanceTimersByTime(ms);
    return 7;
  }

  @timed({ report })
  async find(results: Promise<string>) {
    return results;
  }

  @timed({ report })
  *pages() {
    yield 1;
    yield 2;
  }

  @timed({ report, label: 'warm-up' })
  static prepare() {}
}

test('a sync method returns its value directly', () => {
  expect(new Search().count(3)).toBe(7);
  expect(log).toEqual(['Search.count 3']);
});

test('overlapping async calls are each timed until they settle, and keep their outcome', async () => {
  const [slow, quick] = [gate<string>(), gate<string>()];
  const error = new Error('offline');
  const first = new Search().find(slow);
  jest.advanceTimersByTime(10);
  const second = new Search().find(quick);
  jest.advanceTimersByTime(5);
  quick.fail(error);
  await expect(second).rejects.toBe(error);
  jest.advanceTimersByTime(5);
  slow.open('found');
  await expect(first).resolves.toBe('found');
  expect(log).toEqual(['Search.find 5 offline', 'Search.find 20']);
});

test("a generator is timed from its first step to its end, the consumer's time included", () => {
  const pages = new Search().pages();
  jest.advanceTimersByTime(100);
  for (const page of pages) jest.advanceTimersByTime(page);
  expect(log).toEqual(['Search.pages 3']);
});

test("the label names the receiver's class, unless one is given", () => {
  class Cached extends Search {}
  new Cached().count(0);
  Cached.prepare();
  expect(log).toEqual(['Cached.count 0', 'warm-up 0']);
});

test('the reporter gets the call, typed from the method', () => {
  class Orders {
    private readonly region = 'eu';

    @timed({ report: (_timing, { self, args: [id] }) => log.push(`${self.region} ${id.toFixed(1)}`) })
    load(id: number) {
      return id;
    }
  }
  new Orders().load(4);
  expect(log).toEqual(['eu 4.0']);
});

test('on a class it times each chosen method under its own name', () => {
  @timed({ report, except: ['cheap'] })
  class Report {
    build() {
      this.cheap();
      this.render();
    }
    render() {
      jest.advanceTimersByTime(2);
    }
    cheap() {
      jest.advanceTimersByTime(1);
    }
  }
  new Report().build();
  expect(log).toEqual(['Report.render 2', 'Report.build 3']);
});

test('with no options it logs one line', () => {
  const lines = jest.spyOn(console, 'log').mockImplementation(() => {});
  class Job {
    @timed()
    run() {
      fail('body');
    }
  }
  expect(() => new Job().run()).toThrow('body');
  expect(lines.mock.calls).toEqual([['Job.run failed after 0.0 ms']]);
});

test('it never starts async-local storage, as a variable does', async () => {
  const run = jest.spyOn(AsyncLocalStorage.prototype, 'run');
  const search = new Search();
  await search.find(Promise.resolve(`${search.count(0)} ${[...search.pages()].length}`));
  expect(run).not.toHaveBeenCalled();
  within(new ContextVar('control').provide(1), () => {});
  expect(run).toHaveBeenCalled();
});

test.each([
  [{ slowerThanMs: NaN }],
  [{ slowerThanMs: -1 }],
  [{ report: 'log' }],
  [{ name: 'x' }],
  ['label'],
  [null],
])('the options %p are refused when the class is defined, by the name of the method', (options) => {
  expect(() => {
    class Job {
      @timed(options as never)
      run() {}
    }
    return Job;
  }).toThrow(/^@timed on (Job\.)?run: /);
});

test('forgotten parentheses are refused', () => {
  expect(() => {
    class Job {
      // @ts-expect-error -- the parentheses are missing
      @timed
      run() {}
    }
    return Job;
  }).toThrow('the parentheses are missing');
});
