/**
 * Results and fingerprints as text. This is a stored format: JSON, in which a value that JSON lacks is an object with
 * one key that starts with `$`. A user's key that starts with `$` gets a second one.
 */
import { createHash } from 'node:crypto';
import { inspect, types } from 'node:util';
import { describe } from '../../core/misuse.js';
import { isObject } from '../../core/thenable.js';

/** This limit also ends the walk of a value that contains itself. */
const MAX_DEPTH = 500;

const DECODERS: Record<string, ((text: string) => unknown) | undefined> = {
  $undefined: () => undefined,
  $number: Number,
  $bigint: BigInt,
  $date: (text) => new Date(Number(text)),
  $buffer: (text) => Buffer.from(text, 'base64'),
  $bytes: (text) => new Uint8Array(Buffer.from(text, 'base64')),
};

/** What differs between a result, which must come back equal, and a fingerprint, which is only compared. */
interface Purpose {
  /** Returns the properties that stand for an object, or `undefined` if they might not say all about it. */
  entriesOf(value: object): [string, unknown][] | undefined;
  refusal(what: string): TypeError;
}

export function digestOf(json: unknown): string {
  return createHash('sha256').update(JSON.stringify(json)).digest('hex');
}

/** The order of an object's keys makes no difference, and neither does a property that is `undefined`. */
export function fingerprintOf(where: string, value: unknown): string {
  return digestOf(
    toJson(value, 0, {
      entriesOf: (object) =>
        isPlain(object) || hasOnlyFields(object)
          ? Object.entries(object)
              .filter(([, member]) => member !== undefined)
              .sort(([a], [b]) => (a < b ? -1 : 1))
          : undefined,
      refusal: (what) =>
        new TypeError(
          `${where}: a repeat can't be compared by value with a call that has ${what}. Give a fingerprint that ` +
            `returns plain data.`,
        ),
    }),
  );
}

/** The text is ASCII, so that no character set of a column or a connection can change it. */
export function encodeResult(where: string, result: unknown): string {
  const json = toJson(result, 0, {
    entriesOf: (object) => (isPlain(object) ? Object.entries(object) : undefined),
    refusal: (what) =>
      new TypeError(
        `${where}: a repeat would not get an equal result, since it has ${what}. Return plain data, or give a ` +
          `codec whose encode does.`,
      ),
  });
  const escape = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(json).replace(/[\u0080-\uffff]/g, escape);
}

export function decodeResult(text: string): unknown {
  return fromJson(JSON.parse(text));
}

function toJson(value: unknown, depth: number, purpose: Purpose): unknown {
  if (depth > MAX_DEPTH) throw purpose.refusal(`a cycle, or more than ${MAX_DEPTH} levels`);
  if (value === null || typeof value === 'string' || typeof value === 'boolean') return value;
  if (value === undefined) return { $undefined: '' };
  if (typeof value === 'bigint') return { $bigint: String(value) };
  if (Object.is(value, -0)) return { $number: '-0' };
  if (typeof value === 'number') return Number.isFinite(value) ? value : { $number: String(value) };
  if (typeof value !== 'object') throw purpose.refusal(describe(value));

  // Names stand in for `instanceof`, which fails for a value from another realm and passes for a subclass.
  const className = (Object.getPrototypeOf(value) as { constructor?: { name: string } } | null)?.constructor
    ?.name;
  if (types.isDate(value) && className === 'Date') return { $date: String(value.getTime()) };
  if (Buffer.isBuffer(value)) return { $buffer: value.toString('base64') };
  if (types.isUint8Array(value) && className === 'Uint8Array')
    return { $bytes: Buffer.from(value).toString('base64') };
  if (Array.isArray(value)) {
    const hasOnlyItems = className === 'Array' && Object.keys(value).length === value.length;
    if (!hasOnlyItems) throw purpose.refusal('an array with holes, properties or a class of its own');
    return value.map((item) => toJson(item, depth + 1, purpose));
  }

  const entries = purpose.entriesOf(value);
  if (!entries) throw purpose.refusal(describe(value));
  if (hasHiddenProperty(value)) throw purpose.refusal('an object with a hidden or symbol-named property');
  return Object.fromEntries(
    entries.map(([key, member]) => [
      key.startsWith('$') ? `$${key}` : key,
      toJson(member, depth + 1, purpose),
    ]),
  );
}

function fromJson(json: unknown): unknown {
  if (Array.isArray(json)) return json.map(fromJson);
  if (!isObject(json)) return json;
  const entries = Object.entries(json);
  const [tag, text] = entries.at(0) ?? [''];
  const decode = tag.startsWith('$') ? DECODERS[tag] : undefined;
  if (decode) return decode(text as string);
  return Object.fromEntries(entries.map(([key, member]) => [key.replace(/^\$/, ''), fromJson(member)]));
}

function isPlain(value: object): boolean {
  const prototype = Object.getPrototypeOf(value) as object | null;
  return prototype === null || Object.hasOwn(prototype, 'isPrototypeOf');
}

/** A class with no method or getter, such as a DTO of NestJS, has no way to use a private field. */
function hasOnlyFields(value: object): boolean {
  const prototype = Object.getPrototypeOf(value) as object;
  const isEmpty = Reflect.ownKeys(prototype).every((key) => key === 'constructor');
  return isEmpty && (isPlain(prototype) || hasOnlyFields(prototype));
}

/**
 * Whether it has data that `Object.entries` misses: a name that isn't enumerable, or a symbol that is. A symbol that
 * isn't enumerable is a library's own mark, and so is `inspect.custom`, which Prisma adds.
 */
function hasHiddenProperty(value: object): boolean {
  const isEnumerable = (key: PropertyKey): boolean => Object.prototype.propertyIsEnumerable.call(value, key);
  return Reflect.ownKeys(value).some(
    (key) => key !== inspect.custom && isEnumerable(key) === (typeof key === 'symbol'),
  );
}
