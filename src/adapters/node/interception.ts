import { patched } from '../../managers/patched.js';
import { shared } from '../../scope/shared.js';
import { currentScope, lookUp } from '../../scope/storage.js';

export type StreamName = 'stdout' | 'stderr';
type Callback = (error?: Error | null) => void;
export type WriteArgs = [
  chunk: string | Uint8Array,
  encoding?: BufferEncoding | Callback,
  callback?: Callback,
];
type Write = (...args: WriteArgs) => boolean;

/** One block's claim on a stream. Work that outlives the block finds no `write`, and goes on to `enclosing`. */
export interface Capture {
  write: Write | undefined;
  enclosing: Capture | undefined;
}

/** Replaces a stream's `write` while any block redirects it. It is the key of the block's capture in the scope. */
export class Interception {
  private users = 0;
  private restore: (() => void) | undefined;

  constructor(private readonly name: StreamName) {}

  start(write: Write): Capture {
    if (this.users === 0) this.replaceWrite();
    this.users++;
    return { write, enclosing: this.current() };
  }

  stop(capture: Capture): void {
    capture.write = undefined;
    // Unlinks those that have ended, which a job that schedules itself would pile up.
    capture.enclosing = inForce(capture.enclosing);
    if (--this.users === 0) this.restore?.();
  }

  private current(): Capture | undefined {
    return inForce(lookUp(this, currentScope()) as Capture | undefined);
  }

  private replaceWrite(): void {
    const stream = process[this.name];
    const original = stream.write.bind(stream) as Write;
    const write: Write = (...args) => (this.current()?.write ?? original)(...args);
    const patch = patched(stream, { write });
    patch.enter();
    // If someone has replaced ours in turn, it stays beneath theirs and passes everything on.
    this.restore = () => stream.write === write && patch.exit();
  }
}

function inForce(capture: Capture | undefined): Capture | undefined {
  while (capture && !capture.write) capture = capture.enclosing;
  return capture;
}

/** One for all copies of the package: two would each replace the other's `write`, and nest in the wrong order. */
export function interceptionOf(name: StreamName): Interception {
  return shared(`${name}.v1`, () => new Interception(name)).get();
}
