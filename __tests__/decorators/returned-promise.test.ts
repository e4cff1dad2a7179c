import { ContextVar, fromCallback, timed, withContext, type StoredDecorator } from 'context-decorators';
import { fail, recorder } from '../support/recorder.js';
import { unhandledRejectionsOf } from '../support/unhandled-rejections.js';

const { log, manager } = recorder();
beforeEach(() => log.splice(0));

function abortable() {
  let abort = (): void => undefined;
  const promise = new Promise<string>((_, reject) => (abort = () => reject(new Error('aborted'))));
  return Object.assign(promise, { abort });
}

function decorated<Result>(decorator: StoredDecorator, method: () => Result) {
  class Client {
    @decorator @withContext(() => manager('inner')) get() {
      return method();
    }
  }
  return new Client().get();
}
const plain: StoredDecorator = withContext(() => manager('outer'));

test.each<[string, StoredDecorator]>([
  ['@timed', timed({ report() {} })],
  ['a list', withContext(() => [manager('a'), manager('b')])],
  ['a variable', withContext(() => new ContextVar('id').provide(1))],
  ['a runner', withContext(() => fromCallback((body) => body()))],
  ['a fallback', withContext(() => manager('a'), { fallback: () => 'none' })],
])("under %s, the promise's abort() is kept", async (_, decorator) => {
  const request = decorated(decorator, abortable);
  request.abort();
  await expect(request).rejects.toThrow('aborted');
  expect(log).toContain('exit inner aborted');
});

test("the exit still decides the promise's outcome", async () => {
  const forgiving: StoredDecorator = withContext(() => manager('a', () => true));
  const request = decorated(forgiving, abortable);
  request.abort();
  expect(await request).toBeUndefined();
});

class Download extends Promise<string> {
  #percent = 0;
  label = 'report';
  get percent() {
    return this.#percent;
  }
  advance() {
    this.#percent += 50;
    return this;
  }
  length() {
    return this.then((text) => text.length);
  }
  async *[Symbol.asyncIterator]() {
    yield await this;
  }
}

test("a subclass's methods, getters and fields act on the method's own promise", async () => {
  const own = new Download((resolve) => resolve('text'));
  const download = decorated(plain, () => own);
  download.label = 'renamed';

  expect(download.advance()).toBe(download);
  expect([download.percent, download.label, own.label]).toEqual([50, 'renamed', 'renamed']);
  for await (const text of download) log.push(text);
  expect(await download).toBe('text');
  expect(log).toEqual(expect.arrayContaining(['text', 'exit outer ok']));
});

test('a failure that the caller handles through such a method is not also unhandled', async () => {
  const download = decorated(plain, () => new Download((_, reject) => reject(new Error('offline'))));
  const unhandled = await unhandledRejectionsOf(async () => {
    await expect(download.length()).rejects.toThrow('offline');
  });
  expect(unhandled).toEqual([]);
});

test("an exit's failure, which that method can't report, is logged", async () => {
  const logged = jest.spyOn(console, 'error').mockImplementation();
  const failing: StoredDecorator = withContext(() => manager('a', () => fail('exit failed')));
  const download = decorated(failing, () => new Download((resolve) => resolve('text')));
  expect(await unhandledRejectionsOf(() => download.length())).toEqual([]);
  expect(logged.mock.calls).toEqual([['%s failed:', "A context's exit", new Error('exit failed')]]);
  logged.mockRestore();
});

test('of any other thenable only abort() is kept, since a builder would run again outside the context', async () => {
  const query = {
    then: (resolve: (rows: number[]) => void) => resolve([1]),
    where: () => query,
    abort: () => log.push('abort'),
  };
  const result = decorated(plain, () => query);
  result.abort();
  expect('where' in result).toBe(false);
  expect(await result).toEqual([1]);
  expect(log).toContain('abort');
});

test("a promise that a runner shares among calls gets no call's members", async () => {
  const cached = Promise.resolve('cached');
  const refreshing: StoredDecorator = withContext(() =>
    fromCallback((body) => (void Promise.resolve(body()), cached)),
  );
  expect(await decorated(refreshing, abortable)).toBe('cached');
  expect('abort' in cached).toBe(false);
});
