import type { NotInferred } from '../core/inference.js';
import { expected } from '../core/misuse.js';
import type { ContextManager } from '../core/protocol.js';
import { isObject, isThenable } from '../core/thenable.js';
import { checkValues, overriding } from './overrides.js';

/**
 * Sets properties of `object`, which is its value, and at the exit puts each back as it was: the same
 * descriptor, or absent. Everyone sees the change, not only the body.
 *
 * @example
 * within(patched(Date, { now: () => 0 }), () => console.log(Date.now()));
 */
export function patched<Target extends object>(
  object: Target,
  values: Patch<NotInferred<Target>>,
): ContextManager<Target>;
export function patched(object: unknown, values: unknown): ContextManager {
  if (!isObject(object)) throw expected('patched', 'an object to patch', object);
  checkValues('patched', values);
  // As the value it would be awaited, and if it rejected, no exit would come to undo the patch.
  if (isThenable(object) || isThenable(values)) {
    throw new TypeError("patched: a promise or other thenable can't be patched. Await it first.");
  }
  const keys = Reflect.ownKeys({ ...values });
  return overriding(
    object,
    keys.map((key) => ({ owner: object, slot: key, apply: () => patch(object, key, values[key]) })),
  );
}

/** A property that exists keeps its type, and others may be added. */
type Patch<Target> = Partial<Target> | (Partial<Target> & Record<PropertyKey, unknown>);

/** Defines rather than assigns, so that no setter runs and a getter can be replaced. */
function patch(object: object, key: PropertyKey, value: unknown): () => void {
  const original = Object.getOwnPropertyDescriptor(object, key);
  const { enumerable = true, configurable = true } = original ?? {};
  Object.defineProperty(
    object,
    key,
    configurable ? { value, writable: true, enumerable, configurable } : { value },
  );
  return () => {
    if (original) Object.defineProperty(object, key, original);
    else if (!Reflect.deleteProperty(object, key))
      throw new TypeError(`patched: can't remove ${String(key)} again.`);
  };
}
