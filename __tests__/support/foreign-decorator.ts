import type { StoredDecorator } from 'context-decorators';

export type Method = (this: unknown, ...args: unknown[]) => unknown;

/** Another library's method decorator, in either dialect. `change` gets the method, and may replace it. */
export function foreignDecorator(change: (method: Method) => Method | void): StoredDecorator {
  return (target, _context, descriptor) => {
    if (!descriptor) return change(target as Method) as undefined;
    const legacy = descriptor as { value: Method };
    return { ...legacy, value: change(legacy.value) ?? legacy.value } as never;
  };
}

/** Hides the method behind an ordinary function. */
export function foreignWrapper(onCall?: () => void) {
  return foreignDecorator(
    (method) =>
      function (...args) {
        onCall?.();
        return method.apply(this, args);
      },
  );
}
