import { StringDecoder } from 'node:string_decoder';
import { logRejection } from '../../core/notify.js';
import { expected, reused } from '../../core/misuse.js';
import type { Call, ContextManager } from '../../core/protocol.js';
import { isObject } from '../../core/thenable.js';
import { currentScope, runInScope, runWithEntry } from '../../scope/storage.js';
import {
  interceptionOf,
  type Capture,
  type Interception,
  type StreamName,
  type WriteArgs,
} from './interception.js';

type Target = NodeJS.WritableStream | ((text: string) => unknown) | null;

/**
 * Sends what the body writes to `process.stdout` to a stream, to a function, or with `null` nowhere. Other
 * work that runs meanwhile is not affected.
 *
 * @example
 * const lines: string[] = [];
 * within(redirectStdout((text) => lines.push(text)), () => console.log('caught'));
 */
export function redirectStdout(target: Target): ContextManager<void> {
  return new Redirect('redirectStdout', 'stdout', target);
}

/**
 * The same as {@link redirectStdout}, for `process.stderr`.
 *
 * @example
 * within(redirectStderr(null), () => console.error('never shown'));
 */
export function redirectStderr(target: Target): ContextManager<void> {
  return new Redirect('redirectStderr', 'stderr', target);
}

class Redirect implements ContextManager<void> {
  private readonly interception: Interception;
  private capture: Capture | undefined;
  /** Keeps a character whole when it is split between two writes. */
  private readonly decoder = new StringDecoder();

  constructor(
    private readonly title: string,
    name: StreamName,
    private readonly target: Target,
  ) {
    const isStream = isObject(target) && typeof target.write === 'function';
    if (target !== null && typeof target !== 'function' && !isStream) {
      throw expected(title, 'a stream, a function or null', target);
    }
    this.interception = interceptionOf(name);
  }

  enter(call?: Call): void {
    if (this.capture) throw reused(this.title, call);
    const outside = currentScope();
    // The target runs outside the block, so what it logs itself can't come back to it.
    this.capture = this.interception.start((...args) => runInScope(outside, () => this.write(...args)));
  }

  around<R>(body: () => R): R {
    return runWithEntry(this.interception, this.capture, body);
  }

  exit(): void {
    if (this.capture) this.interception.stop(this.capture);
    this.capture = undefined;
    const unfinished = this.decoder.end();
    if (unfinished && typeof this.target === 'function') send(this.target, unfinished);
  }

  /** Always true: a writer that was told to wait would listen for `drain` on the wrong stream. */
  private write(...[chunk, second, third]: WriteArgs): boolean {
    const { target } = this;
    const [encoding, callback] = typeof second === 'function' ? [undefined, second] : [second, third];
    const bytes = typeof chunk === 'string' ? Buffer.from(chunk, encoding) : Buffer.from(chunk);
    if (target !== null && typeof target !== 'function') {
      target.write(bytes, callback);
      return true;
    }
    const text = this.decoder.write(bytes);
    if (text && target) send(target, text);
    if (callback) process.nextTick(callback);
    return true;
  }
}

/** Nobody awaits a write, so the rejection of an async target has nowhere else to go. */
function send(target: (text: string) => unknown, text: string): void {
  logRejection("A redirect's target", target(text));
}
