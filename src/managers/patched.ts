/**
 * A *patch* is a temporary change to one *slot* of state that everyone shares, such as a property or an environment
 * variable. Patches of one slot may overlap, and end in any order.
 */
import { ExitStack } from '../core/exit-stack.js';
import type { NotInferred } from '../core/inference.js';
import { expected } from '../core/misuse.js';
import type { ContextManager } from '../core/protocol.js';
import { isObject, isThenable } from '../core/thenable.js';
import { within } from '../core/within.js';
import { sharedState } from '../scope/shared.js';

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
  // The engine would await the object, which is this context's value. If it rejected, no exit would undo the patch.
  if (isThenable(object) || isThenable(values)) {
    throw new TypeError("patched: a promise or other thenable can't be patched. Await it first.");
  }
  const keys = Reflect.ownKeys({ ...values });
  return patching(
    object,
    keys.map((key) => ({ target: object, slot: key, apply: () => setProperty(object, key, values[key]) })),
  );
}

/** A property that exists keeps its type, and others may be added. */
type Patch<Target> = Partial<Target> | (Partial<Target> & Record<PropertyKey, unknown>);

/** It defines the property rather than assigning it, so that no setter runs and a getter can be replaced. */
function setProperty(object: object, key: PropertyKey, value: unknown): () => void {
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

/** An array, a `Map` or a promise has no entries as properties, and would silently change nothing useful. */
export function checkValues(where: string, values: unknown): asserts values is Record<PropertyKey, unknown> {
  if (Object.prototype.toString.call(values) !== '[object Object]') {
    throw expected(where, 'a plain object of new values', values);
  }
}

interface SlotPatch {
  /** Two patches change the same thing if they have the same `target` and `slot`. */
  readonly target: object;
  readonly slot: PropertyKey;
  /** Makes the change, and returns the function that puts back what was there. */
  apply(): () => void;
}

interface AppliedPatch {
  restore: () => void;
}

declare module '../scope/shared.js' {
  interface SharedState {
    /** The patches in force on each slot of each target, oldest first. */
    patches?: WeakMap<object, Map<PropertyKey, AppliedPatch[]>>;
  }
}

/** Returns a manager that applies all of `patches` or none. It may be entered any number of times. */
export function patching<Value>(value: Value, patches: readonly SlotPatch[]): ContextManager<Value> {
  const entries: ExitStack[] = [];
  return {
    enter() {
      within(new ExitStack(), (stack) => {
        for (const patch of patches) stack.callback(applyPatch(patch));
        entries.push(stack.popAll());
      });
      return value;
    },
    exit() {
      entries.pop()?.close();
    },
  };
}

/** Returns the function that ends the patch. */
function applyPatch(patch: SlotPatch): () => void {
  const { target, slot } = patch;
  const applied: AppliedPatch = { restore: patch.apply() };
  const targets = (sharedState().patches ??= new WeakMap<object, Map<PropertyKey, AppliedPatch[]>>());
  const slots = targets.get(target) ?? new Map<PropertyKey, AppliedPatch[]>();
  const inForce = slots.get(slot) ?? [];
  inForce.push(applied);
  targets.set(target, slots.set(slot, inForce));

  return () => {
    const index = inForce.indexOf(applied);
    inForce.splice(index, 1);
    if (inForce.length === 0) slots.delete(slot);
    // A later patch stays in force. When that ends, it must put back what this one found, not what this one set.
    if (index < inForce.length) inForce[index].restore = applied.restore;
    else applied.restore();
  };
}
