import { isObject } from '../../core/thenable.js';
import { isEntityManager, markedManager, type Mark } from './typeorm.js';

type Method = (...args: unknown[]) => unknown;

/**
 * The real transaction has one handle, but the code under test must get one for each of its transactions: a handle
 * stays on its transaction wherever it is passed, and is refused after the end. An instance of an unknown class
 * can't be copied, so its statements belong to the transaction of the code that sends them.
 */
export function markedHandle(handle: unknown, mark: Mark): unknown {
  const marked = (method: Method, self: unknown): Method =>
    new Proxy(method, { apply: (_method, _self, args) => mark(() => method.apply(self, args)) });

  if (typeof handle === 'function') return marked(handle as Method, undefined);
  if (isEntityManager(handle)) return markedManager(handle, mark);
  if (!isObject(handle) || Object.getPrototypeOf(handle) !== Object.prototype) return handle;
  const methods = Object.entries(handle).filter(([, member]) => typeof member === 'function');
  const copy = Object.create(handle) as object;
  for (const [name, method] of methods) {
    Object.defineProperty(copy, name, { ...LIKE_A_MEMBER, value: marked(method as Method, handle) });
  }
  return copy;
}

const LIKE_A_MEMBER = { enumerable: true, writable: true, configurable: true };
