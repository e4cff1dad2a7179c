/** reflect-metadata is loaded part-way through this file, so the order of its tests matters. */
import { withContext } from 'context-decorators';
import { foreignDecorator, foreignWrapper, type Method } from '../support/foreign-decorator.js';
import { recorder } from '../support/recorder.js';

const { log, manager } = recorder();
const TAG = Symbol('tag');
const KINDS = [
  ['plain', 'Function'],
  ['later', 'AsyncFunction'],
  ['rows', 'GeneratorFunction'],
  ['laterRows', 'AsyncGeneratorFunction'],
] as const;

/** A method of each kind, on which `mark` is called from below, between and above our decorators. */
function marked(mark: (place: string, method: Method) => void) {
  const at = (place: string) => foreignDecorator((method) => mark(place, method));
  const ours = () => withContext(() => manager('a'));
  @ours()
  class Service {
    @at('above') @ours() @at('between') @ours() @at('below') plain(_a: number, _b: number) {}
    @at('above') @ours() @at('between') @ours() @at('below') async later(_a: number, _b: number) {}
    @at('above') @ours() @at('between') @ours() @at('below') *rows(_a: number, _b: number) {}
    @at('above') @ours() @at('between') @ours() @at('below') async *laterRows(_a: number, _b: number) {}
  }
  return Service.prototype as unknown as Record<string, object>;
}

describe.each(['without', 'with'])('%s reflect-metadata', (loaded) => {
  beforeAll(() => {
    if (loaded === 'with') jest.requireActual('reflect-metadata');
  });

  test.each(KINDS)('the wrapper of %s keeps its name, length, kind and own properties', (name, kind) => {
    expect('getOwnMetadata' in Reflect).toBe(loaded === 'with');
    const method = marked((place, target) => {
      Object.assign(target, { [place]: place });
      if (place === 'below') Object.defineProperty(target, TAG, { value: 'hidden' });
    })[name];

    expect(method).toHaveProperty('name', name);
    expect(method).toHaveLength(2);
    expect(method.constructor.name).toBe(kind);
    expect(Object.values(method)).toEqual(['below', 'between', 'above']);
    expect(Object.getOwnPropertyDescriptor(method, TAG)).toMatchObject({
      value: 'hidden',
      enumerable: false,
    });
  });
});

describe('reflect-metadata', () => {
  const reflection = Reflect as unknown as {
    defineMetadata(key: unknown, value: unknown, target: object): void;
    getOwnMetadata(key: unknown, target: object): unknown;
  };
  beforeAll(() => void jest.requireActual('reflect-metadata'));

  test.each(KINDS)('on %s is kept and can be added to, from below, between and above', (name) => {
    const method = marked((place, target) => {
      const guards = (reflection.getOwnMetadata(TAG, target) ?? []) as string[];
      reflection.defineMetadata(TAG, [...guards, place], target);
    })[name];
    expect(reflection.getOwnMetadata(TAG, method)).toEqual(['below', 'between', 'above']);
  });
});

test("another library's wrapper between two of ours runs between them", async () => {
  class Service {
    @withContext(() => manager('a'))
    @foreignWrapper(() => log.push('foreign'))
    @withContext(() => manager('b'))
    async work() {}
  }
  await new Service().work();
  expect(log).toEqual(['enter a', 'foreign', 'enter b', 'exit b ok', 'exit a ok']);
});
