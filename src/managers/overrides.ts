/** An *override* is a temporary change to one *slot* of shared state. Overrides may overlap and end in any order. */
import { ExitStack } from '../core/exit-stack.js';
import { expected } from '../core/misuse.js';
import type { ContextManager } from '../core/protocol.js';
import { within } from '../core/within.js';
import { sharedState } from '../scope/shared.js';

export interface Override {
  /** With `slot`, tells which overrides are of the same thing. */
  readonly owner: object;
  readonly slot: PropertyKey;
  /** Makes the change, and returns the function that puts back what was there. */
  apply(): () => void;
}

interface Applied {
  restore: () => void;
}

declare module '../scope/shared.js' {
  interface SharedState {
    /** The overrides in force on each slot, oldest first. */
    overrides?: WeakMap<object, Map<PropertyKey, Applied[]>>;
  }
}

/** An array, a `Map` or a promise has no entries as properties, and would silently change nothing useful. */
export function checkValues(where: string, values: unknown): asserts values is Record<PropertyKey, unknown> {
  if (Object.prototype.toString.call(values) !== '[object Object]') {
    throw expected(where, 'a plain object of new values', values);
  }
}

/** A manager that applies all of `overrides` or none. It may be entered any number of times. */
export function overriding<Value>(value: Value, overrides: readonly Override[]): ContextManager<Value> {
  const entries: ExitStack[] = [];
  return {
    enter() {
      within(new ExitStack(), (stack) => {
        for (const override of overrides) stack.callback(apply(override));
        entries.push(stack.popAll());
      });
      return value;
    },
    exit() {
      entries.pop()?.close();
    },
  };
}

function apply(override: Override): () => void {
  const { owner, slot } = override;
  const applied: Applied = { restore: override.apply() };
  const inForce = (sharedState().overrides ??= new WeakMap<object, Map<PropertyKey, Applied[]>>());
  const slots = inForce.get(owner) ?? new Map<PropertyKey, Applied[]>();
  const layers = slots.get(slot) ?? [];
  layers.push(applied);
  inForce.set(owner, slots.set(slot, layers));

  return () => {
    const index = layers.indexOf(applied);
    layers.splice(index, 1);
    if (layers.length === 0) slots.delete(slot);
    // A later override stays in force. When it ends, it must put back what this one found, not what it left.
    if (index < layers.length) layers[index].restore = applied.restore;
    else applied.restore();
  };
}
