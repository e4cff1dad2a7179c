import type { Call } from '../core/protocol.js';

export type MakeCall = (self: unknown, args: unknown[]) => Call;

export function functionCalls(name: string): MakeCall {
  return (self, args) => ({ self, args, name, className: '' });
}

export function methodCalls(name: string): MakeCall {
  // Reading a function's `name` is slow, and a method is nearly always called on the same class as last time.
  let lastClass: unknown;
  let className = '';
  return (self, args) => {
    const receiverClass =
      typeof self === 'function' ? self : (self as object | null | undefined)?.constructor;
    if (receiverClass !== lastClass) {
      lastClass = receiverClass;
      className = typeof receiverClass?.name === 'string' ? receiverClass.name : '';
    }
    return { self, args, name, className };
  };
}
