/**
 * An *interception* replaces the `write` of stdout or stderr while any block redirects that stream. Each block has a
 * *capture* in its async-local scope, by which a write finds the target of the block that it comes from.
 */
import { StringDecoder } from 'node:string_decoder';
import { logRejection } from '../../core/notify.js';
import { expected, reused } from '../../core/misuse.js';
import type { Call, ContextManager } from '../../core/protocol.js';
import { isObject } from '../../core/thenable.js';
import { patched } from '../../managers/patched.js';
import { sharedState } from '../../scope/shared.js';
import { currentScope, lookUp, runInScope, runWithEntry } from '../../scope/storage.js';

type RedirectTarget = NodeJS.WritableStream | ((text: string) => unknown) | null;

/**
 * Sends what the body writes to `process.stdout` to a stream, to a function, or with `null` nowhere. Other
 * work that runs meanwhile is not affected.
 *
 * @example
 * const lines: string[] = [];
 * within(redirectStdout((text) => lines.push(text)), () => console.log('caught'));
 */
export function redirectStdout(target: RedirectTarget): ContextManager<void> {
  return new Redirect('redirectStdout', 'stdout', target);
}

/**
 * The same as {@link redirectStdout}, for `process.stderr`.
 *
 * @example
 * within(redirectStderr(null), () => console.error('never shown'));
 */
export function redirectStderr(target: RedirectTarget): ContextManager<void> {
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
    private readonly target: RedirectTarget,
  ) {
    const isStream = isObject(target) && typeof target.write === 'function';
    if (target !== null && typeof target !== 'function' && !isStream) {
      throw expected(title, 'a stream, a function or null', target);
    }
    this.interception = (sharedState().interceptions ??= {})[name] ??= new Interception(name);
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

  /** It always returns true: a writer that was told to wait would listen for `drain` on the wrong stream. */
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

type StreamName = 'stdout' | 'stderr';
type WriteCallback = (error?: Error | null) => void;
type WriteArgs = [
  chunk: string | Uint8Array,
  encoding?: BufferEncoding | WriteCallback,
  callback?: WriteCallback,
];
type Write = (...args: WriteArgs) => boolean;

/** `write` is dropped when the block ends, so that work that outlives the block writes to `enclosing`. */
interface Capture {
  write: Write | undefined;
  enclosing: Capture | undefined;
}

/** It is also the key under which a scope has its capture. */
class Interception {
  private blocks = 0;
  private restore: (() => void) | undefined;

  constructor(private readonly name: StreamName) {}

  start(write: Write): Capture {
    if (this.blocks === 0) this.replaceWrite();
    this.blocks++;
    return { write, enclosing: this.current() };
  }

  stop(capture: Capture): void {
    capture.write = undefined;
    // Skip the captures that have ended, or a job that schedules itself would keep an ever longer chain of them.
    capture.enclosing = firstOpen(capture.enclosing);
    if (--this.blocks === 0) this.restore?.();
  }

  private current(): Capture | undefined {
    return firstOpen(lookUp(this, currentScope()) as Capture | undefined);
  }

  private replaceWrite(): void {
    const stream = process[this.name];
    const original = stream.write.bind(stream) as Write;
    const write: Write = (...args) => (this.current()?.write ?? original)(...args);
    const patch = patched(stream, { write });
    patch.enter();
    // If someone has since wrapped our `write`, ours stays in place beneath theirs, and passes everything on.
    this.restore = () => stream.write === write && patch.exit();
  }
}

function firstOpen(capture: Capture | undefined): Capture | undefined {
  while (capture && !capture.write) capture = capture.enclosing;
  return capture;
}

declare module '../../scope/shared.js' {
  interface SharedState {
    /** All copies of the package share these. Two would each replace the other's `write`, and nest in the wrong order. */
    interceptions?: Partial<Record<StreamName, Interception>>;
  }
}
