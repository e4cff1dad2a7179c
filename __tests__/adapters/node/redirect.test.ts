/** Jest replaces `console`, so these write to the streams. The tests in a real process cover `console.log`. */
import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { ContextError, detached, withContext, within } from 'context-decorators';
import { redirectStderr, redirectStdout } from 'context-decorators/node';
import { flush, gate } from '../../support/gate.js';
import { fail } from '../../support/recorder.js';

describe.each([
  ['stdout', redirectStdout],
  ['stderr', redirectStderr],
] as const)('a redirect of %s', (name, redirect) => {
  const stream = process[name];
  const writeOf = () => Object.getOwnPropertyDescriptor(stream, 'write');
  let log: string[];
  let before: PropertyDescriptor | undefined;
  const into = (label: string) => redirect((written) => log.push(`${label}: ${written}`));

  beforeEach(() => {
    log = [];
    jest.spyOn(stream, 'write').mockImplementation((chunk) => log.push(`terminal: ${String(chunk)}`) > 0);
    before = writeOf();
  });
  afterEach(() => {
    const after = writeOf();
    jest.restoreAllMocks();
    expect(after).toEqual(before);
  });

  test('works on a sync and an async method, and ends with a failure too', async () => {
    @withContext(() => into('caught'))
    class Chatty {
      now() {
        return stream.write('sync');
      }
      async later() {
        await flush();
        stream.write('async');
        fail('body');
      }
    }
    expect(new Chatty().now()).toBe(true);
    await expect(new Chatty().later()).rejects.toThrow('body');
    stream.write('after');
    expect(log).toEqual(['caught: sync', 'caught: async', 'terminal: after']);
  });

  test('the innermost block wins, null discards, and detached work is outside', () => {
    within(into('outer'), () => {
      within(into('inner'), () => stream.write('1'));
      within(redirect(null), () => stream.write('2'));
      detached(() => stream.write('3'));
      stream.write('4');
    });
    expect(log).toEqual(['inner: 1', 'terminal: 3', 'outer: 4']);
  });

  test('what a target writes goes outwards, even when the target is the stream itself', () => {
    const shouting = redirect((written) => stream.write(written.toUpperCase()));
    within([into('outer'), redirect(stream), shouting], () => stream.write('a'));
    expect(log).toEqual(['outer: A']);
  });

  test('work that outlives its block writes to the nearest open one, or the terminal', async () => {
    const [first, second] = [gate(), gate()];
    await within(into('outer'), async () => {
      within([into('middle'), into('inner')], () => {
        void first.then(() => stream.write('1'));
        void second.then(() => stream.write('2'));
      });
      first.open();
      await flush();
    });
    await within(into('unrelated'), async () => {
      second.open();
      await flush();
    });
    expect(log).toEqual(['outer: 1', 'terminal: 2']);
  });

  test('bytes and encodings become text, and a character split between writes stays whole', () => {
    const euro = Buffer.from('€');
    within(into('caught'), () => {
      stream.write('6869', 'hex');
      stream.write(euro.subarray(0, 1));
      stream.write(new Uint8Array(euro.subarray(1)));
      stream.write(euro.subarray(0, 1));
    });
    expect(log).toEqual(['caught: hi', 'caught: €', 'caught: \uFFFD']);
  });

  test('the callback of a write is called for every kind of target', async () => {
    const done = jest.fn();
    for (const target of [null, () => {}, new PassThrough()]) {
      within(redirect(target), () => [stream.write('a', done), stream.write('b', 'utf8', done)]);
    }
    await flush();
    expect(done).toHaveBeenCalledTimes(6);
  });

  test('a pipe into the stream does not stall on a full target, which is left open', async () => {
    const target = new PassThrough({ highWaterMark: 1 });
    await within(redirect(target), () => pipeline(Readable.from(['aa', 'bb', 'cc']), stream, { end: false }));
    await expect(text(target.end('!'))).resolves.toBe('aabbcc!');
  });

  test('a write that someone else installs meanwhile is left in place', () => {
    let theirs: unknown;
    within(into('caught'), () => {
      const ours = stream.write.bind(stream);
      theirs = stream.write = (chunk: string) => ours(`[${chunk}]`);
    });
    stream.write('1');
    within(into('again'), () => stream.write('2'));
    expect(writeOf()?.value).toBe(theirs);
    expect(log).toEqual(['terminal: [1]', 'again: 2']);
    Object.defineProperty(stream, 'write', before ?? {});
  });

  test('overlapping blocks from two copies of the package nest properly and restore the stream', async () => {
    let other = redirect;
    jest.isolateModules(() => {
      const copy = jest.requireActual<Record<string, typeof redirect>>('context-decorators/node');
      other = copy[redirect.name];
    });
    expect(other).not.toBe(redirect);

    const [first, second] = [gate(), gate()];
    const earlier = within(other(null), () => first);
    const later = within(into('outer'), () => {
      const inner = other((written) => log.push(`inner: ${written}`));
      within(inner, () => stream.write('1'));
      return second;
    });
    first.open();
    await earlier;
    second.open();
    await later;
    expect(log).toEqual(['inner: 1']);
  });

  test('one manager refuses a second block while its first is open', () => {
    const shared = redirect(null);
    expect(() => within([shared, shared], () => {})).toThrow(ContextError);
  });

  test.each([[undefined], ['out.log'], [[]], [{ write: true }]])('the target %p is refused', (target) => {
    expect(() => redirect(target as never)).toThrow('expected a stream, a function or null');
  });
});
