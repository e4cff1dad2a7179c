import { functionName } from '../core/kinds.js';
import type { Call } from '../core/protocol.js';

/** Describes the calls of one method or function. */
export class CallSite {
  // Reading a function's `name` is slow, and a method is nearly always called on the same class as last time.
  private lastClass: unknown;
  private className = '';

  constructor(
    readonly name: string,
    readonly isMethod: boolean,
  ) {}

  /** Keep this short: it counts towards what the optimiser will inline of a wrapper. */
  callOf(self: unknown, args: unknown[]): Call {
    if (this.isMethod) {
      const receiverClass =
        typeof self === 'function' ? self : (self as object | null | undefined)?.constructor;
      if (receiverClass !== this.lastClass) this.remember(receiverClass);
    }
    return { self, args, name: this.name, className: this.className };
  }

  private remember(receiverClass: { name: unknown } | undefined): void {
    this.lastClass = receiverClass;
    this.className = functionName(receiverClass);
  }
}

/** The same call with an array of arguments of its own. */
export function copyOf({ self, args, name, className }: Call): Call {
  // Most methods take one or two, and a literal costs a fraction of what `slice` does.
  const copy = args.length === 1 ? [args[0]] : args.length === 2 ? [args[0], args[1]] : args.slice();
  return { self, args: copy, name, className };
}
