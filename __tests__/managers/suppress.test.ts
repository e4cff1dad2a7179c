import { readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { runInNewContext } from 'node:vm';
import { suppress, withContext, within } from 'context-decorators';
import { thrownBy } from '../support/recorder.js';

const missing = join(__dirname, 'no-such-file');

/** What comes out of a block that throws `error`. */
function escapes(manager: ReturnType<typeof suppress>, error: unknown): unknown {
  try {
    within(manager, () => {
      throw error;
    });
    return 'nothing';
  } catch (thrown) {
    return thrown;
  }
}

test('a real fs error, which is no instanceof Error here, matches its code and Error', async () => {
  expect(thrownBy(() => readFileSync(missing))).not.toBeInstanceOf(Error);
  expect(within(suppress({ code: 'ENOENT' }), () => readFileSync(missing))).toBeUndefined();
  expect(within(suppress(Error), () => readFileSync(missing))).toBeUndefined();
  await expect(within(suppress({ code: 'ENOENT' }), () => readFile(missing))).resolves.toBeUndefined();
  expect(() => within(suppress({ code: 'EACCES' }, TypeError), () => readFileSync(missing))).toThrow(
    'ENOENT',
  );
});

test.each([new Error('kept'), undefined, null, 'text', NaN, new AggregateError([])])(
  'with no matcher %p is thrown as it is',
  (error) => expect(escapes(suppress(), error)).toBe(error),
);

test('a class matches its subclasses, but not its base or a namesake', () => {
  class NotFound extends Error {}
  class NoUser extends NotFound {}
  const Namesake = class RangeError extends Error {};
  expect(escapes(suppress(NotFound), new NoUser())).toBe('nothing');
  expect(escapes(suppress(NoUser), new NotFound())).toBeInstanceOf(NotFound);
  expect(escapes(suppress(RangeError), new Namesake())).toBeInstanceOf(Namesake);
  expect(escapes(suppress(Namesake), new RangeError())).toBeInstanceOf(RangeError);
});

test('built-in classes and aggregates match across realms', () => {
  const foreign: unknown = runInNewContext('new RangeError("far")');
  expect(escapes(suppress(RangeError), foreign)).toBe('nothing');
  expect(escapes(suppress(TypeError), foreign)).toBe(foreign);
  expect(escapes(suppress(RangeError), runInNewContext('new AggregateError([new RangeError()])'))).toBe(
    'nothing',
  );
});

test('an error class compiled to ES5 is not taken for a predicate', () => {
  const Old = runInNewContext('function Old() {}; Old.prototype = new Error(); Old') as new () => Error;
  expect(escapes(suppress(Old), new Old())).toBe('nothing');
  expect(escapes(suppress(Old), 'other')).toBe('other');
});

test('a predicate sees any thrown value, and only true suppresses', () => {
  const isUndefined = (error: unknown) => error === undefined;
  const truthy = () => 1 as never;
  expect(escapes(suppress(isUndefined), undefined)).toBe('nothing');
  expect(escapes(suppress(truthy), 'kept')).toBe('kept');
});

test('the error of a predicate leads to the error that it was judging', () => {
  const [broken, original] = [new Error('predicate'), new Error('body')];
  const judge = (): boolean => {
    throw broken;
  };
  expect(escapes(suppress(judge), original)).toBe(broken);
  expect(broken.cause).toBe(original);
});

test('a code is compared strictly', () => {
  expect(escapes(suppress({ code: 11000 }), { code: 11000 })).toBe('nothing');
  expect(escapes(suppress({ code: 11000 }), { code: '11000' })).toEqual({ code: '11000' });
});

describe('an AggregateError', () => {
  const [range, type] = [new RangeError('range'), new TypeError('type')];

  test('loses the members that match, at any depth, and is the cause of what is left', () => {
    const all = new AggregateError([range, new AggregateError([type, range], 'inner')], 'outer');
    const rest = escapes(suppress(RangeError), all) as AggregateError;
    expect(rest.message).toBe('outer');
    expect(rest.cause).toBe(all);
    expect(rest.errors).toHaveLength(1);
    expect((rest.errors[0] as AggregateError).errors).toEqual([type]);
    expect(all.errors).toHaveLength(2);
  });

  test('is suppressed when it, or every member, matches', () => {
    expect(escapes(suppress(RangeError, TypeError), new AggregateError([range, type]))).toBe('nothing');
    expect(escapes(suppress(AggregateError), new AggregateError([range]))).toBe('nothing');
  });

  test('arrives as the same object when no member matches, even if it contains itself or has no list', () => {
    const cyclic = new AggregateError([type]);
    cyclic.errors.push(cyclic);
    const listless = Object.assign(new AggregateError([]), { errors: undefined });
    expect(escapes(suppress(RangeError), cyclic)).toBe(cyclic);
    expect(escapes(suppress(RangeError), listless)).toBe(listless);
  });
});

test('on a method it gives the fallback after a match, and the result otherwise', () => {
  class Settings {
    @withContext(() => suppress(SyntaxError), { fallback: () => 0 })
    parse(text: string) {
      return JSON.parse(text) as number;
    }
  }
  expect(['7', '{'].map((text) => new Settings().parse(text))).toEqual([7, 0]);
});

test.each([['ENOENT'], [undefined], [null], [{}], [{ code: undefined }], [[Error]], [async () => true]])(
  'the matcher %p is refused',
  (matcher) => expect(() => suppress(matcher as never)).toThrow('suppress: expected an error class'),
);

test('a property beside code is refused rather than ignored', () => {
  expect(() => suppress({ code: 'ENOENT', syscall: 'open' } as never)).toThrow('no option "syscall"');
});
