import { StringDecoder } from 'node:string_decoder';
import { expected, reused } from '../../core/misuse.js';
import type { Call, ContextManager } from '../../core/protocol.js';
import { isObject } from '../../core/thenable.js';
import { patched } from '../../managers/patched.js';
import { currentScope, lookUp, runInScope, runWithEntry, type Scope } from '../../scope/storage.js';

type StreamName = 'stdout' | 'stderr';
type Target = NodeJS.WritableStream | ((text: string) => unknown) | null;
type Callback = (error?: Error | null) => void;
type WriteArgs = [chunk: string | Uint8Array, encoding?: BufferEncoding | Callback, callback?: Callback];

/**
 * Sends what the body writes to `process.stdout` to a stream, to a function, or with `null` nowhere. Other
 * work that runs meanwhile is not affected.
 *
 * @example
 * const lines: string[] = [];
 * within(redirectStdout((text) => lines.push(text)), () => console.log('caught'));
 */
export function redirectStdout(target: Target): ContextManager<void> {
  return new Redirect(STDOUT, target);
}

/**
 * The same as {@link redirectStdout}, for `process.stderr`.
 *
 * @example
 * within(redirectStderr(null), () => console.error('never shown'));
 */
export function redirectStderr(target: Target): ContextManager<void> {
  return new Redirect(STDERR, target);
}

/** One block's claim on a stream. */
interface Capture {
  readonly write: (...args: WriteArgs) => boolean;
  /** The scope around the block. */
  readonly outside: Scope | undefined;
  hasEnded: boolean;
}

/** Replaces a stream's `write` for as long as any block redirects it. */
class Interception {
  private users = 0;
  private restore: (() => void) | undefined;

  constructor(
    private readonly name: StreamName,
    readonly title: string,
  ) {}

  start(): void {
    if (this.users++ > 0) return;
    const stream = process[this.name];
    const original = stream.write.bind(stream) as Capture['write'];
    const write = (...args: WriteArgs): boolean => {
      const capture = this.captureIn(currentScope());
      // The target runs outside the block, so what it logs itself can't come back to it.
      return capture ? runInScope(capture.outside, () => capture.write(...args)) : original(...args);
    };
    const patch = patched(stream, { write });
    patch.enter();
    // If someone has replaced ours in turn, it stays beneath theirs and passes everything on.
    this.restore = () => stream.write === write && patch.exit();
  }

  stop(): void {
    if (--this.users === 0) this.restore?.();
  }

  private captureIn(scope: Scope | undefined): Capture | undefined {
    const capture = lookUp(this, scope) as Capture | undefined;
    return capture?.hasEnded ? this.captureIn(capture.outside) : capture;
  }
}

const STDOUT = new Interception('stdout', 'redirectStdout');
const STDERR = new Interception('stderr', 'redirectStderr');

class Redirect implements ContextManager<void> {
  private capture: Capture | undefined;
  /** Keeps a character whole when it is split between two writes. */
  private readonly decoder = new StringDecoder();

  constructor(
    private readonly interception: Interception,
    private readonly target: Target,
  ) {
    if (target !== null && typeof target !== 'function' && !(isObject(target) && 'write' in target)) {
      throw expected(interception.title, 'a stream, a function or null', target);
    }
  }

  enter(call?: Call): void {
    if (this.capture) throw reused(this.interception.title, call);
    this.interception.start();
    this.capture = { write: (...args) => this.write(...args), outside: currentScope(), hasEnded: false };
  }

  around<R>(body: () => R): R {
    return runWithEntry(this.interception, this.capture, body);
  }

  exit(): void {
    if (this.capture) this.capture.hasEnded = true;
    this.capture = undefined;
    this.interception.stop();
    const unfinished = this.decoder.end();
    if (unfinished && typeof this.target === 'function') this.target(unfinished);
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
    if (text) target?.(text);
    if (callback) process.nextTick(callback);
    return true;
  }
}
