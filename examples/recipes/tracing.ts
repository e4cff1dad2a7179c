import { context, SpanStatusCode, trace, type Span } from '@opentelemetry/api';
import { ContextDecorator, type Call, type Failure } from 'context-decorators';

export class Traced extends ContextDecorator {
  private span!: Span;

  enter(call: Call): Span {
    return (this.span = trace.getTracer('shop').startSpan(`${call.className}.${call.name}`));
  }

  around<R>(body: () => R): R {
    return context.with(trace.setSpan(context.active(), this.span), body);
  }

  exit(failure?: Failure): void {
    if (failure) this.span.setStatus({ code: SpanStatusCode.ERROR, message: String(failure.error) });
    this.span.end();
  }
}

@Traced.decorate()
export class Checkout {
  async pay(prices: Promise<number[]>): Promise<number> {
    return this.total(await prices);
  }

  total(prices: number[]): number {
    if (prices.length === 0) throw new RangeError('The basket is empty.');
    return prices.reduce((sum, price) => sum + price);
  }
}
