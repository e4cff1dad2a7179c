import {
  context,
  createNoopMeter,
  SpanStatusCode,
  trace,
  type Attributes,
  type Context,
  type Span,
} from '@opentelemetry/api';
import { nameOf } from '../../core/misuse.js';
import { checkOptional, checkOptions } from '../../core/options.js';
import type { Call, ContextManager, Failure } from '../../core/protocol.js';
import { isObject } from '../../core/thenable.js';
import { layerDecorator, refuseBareUse, SELECTION_OPTIONS } from '../../decorators/dialects.js';
import type { Decorator, Selection, SelectionAt } from '../../decorators/types.js';
import { causesOf } from '../../transactions/errors.js';
import { currentMetrics, currentTracer, durations, ERROR_TYPE, METHOD, OWN } from './global-providers.js';

/**
 * Makes each call of a method, or of each method of a class, the active span, and records its duration. A sync
 * method stays sync.
 *
 * @example
 * class Checkout {
 *   @traced()
 *   async pay(order: string): Promise<void> {}
 * }
 */
export function traced<T, C, D>(
  options?: {
    /** The span's name. @default `Class.method` */
    readonly name?: string;
  } & SelectionAt<T, C>,
): Decorator<T, C, D>;
export function traced(...args: unknown[]): unknown {
  refuseBareUse('@traced', args);
  const [options = {}] = args as [({ name?: string } & Selection)?];
  return layerDecorator('@traced', options, (where) => {
    checkOptions(where, options, ['name', ...SELECTION_OPTIONS]);
    checkOptional(where, 'name', options.name, 'string');
    // The name changes only with the receiver's class, so the last one is kept.
    let className: string | undefined;
    let method = '';
    const factory = (call: Call): TracedCall => {
      if (call.className !== className) [className, method] = [call.className, nameOf(call, '')];
      return new TracedCall(options.name ?? method, { [METHOD]: method });
    };
    return { factory };
  });
}

const tracer = /* @__PURE__ */ currentTracer();
const callDurations = /* @__PURE__ */ currentMetrics((meter) =>
  meter === createNoopMeter() ? undefined : durations(meter, `${OWN}.call.duration`),
);

class TracedCall implements ContextManager<void> {
  private span!: Span;
  private active!: Context;
  /** Without an SDK for metrics there is no histogram, and the clock isn't read. */
  private readonly histogram = callDurations();
  private readonly startedAt = this.histogram ? performance.now() : 0;

  constructor(
    private readonly name: string,
    private readonly attributes: Attributes,
  ) {}

  enter(): void {
    const parent = context.active();
    this.span = tracer().startSpan(this.name, { attributes: this.attributes }, parent);
    this.active = trace.setSpan(parent, this.span);
  }

  around<R>(body: () => R): R {
    return context.with(this.active, body);
  }

  exit(failure?: Failure): void {
    if (failure) this.recordFailure(failure.error);
    this.span.end();
    this.histogram?.record((performance.now() - this.startedAt) / 1000, this.attributes);
  }

  private recordFailure(error: unknown): void {
    const type = isObject(error) && typeof error.name === 'string' ? error.name : '_OTHER';
    this.attributes[ERROR_TYPE] = type;
    this.span.setAttribute(ERROR_TYPE, type).setStatus({ code: SpanStatusCode.ERROR });
    if (error && !causesOf(error).some(namesKey)) this.span.recordException(error as Error | string);
  }
}

/**
 * Whether an error's message may name a key, which must not reach a span since it may hold personal data. A transaction's
 * error can name one too, for a lock that was taken too late.
 */
function namesKey({ code, message }: Record<PropertyKey, unknown>): boolean {
  return (
    (typeof code === 'string' && /^ERR_(LOCK|DEADLOCK|IDEMPOTENCY)/.test(code)) ||
    (typeof message === 'string' && message.includes('the lock "'))
  );
}
