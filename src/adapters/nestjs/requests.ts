import type { ServerResponse } from 'node:http';
import { ServiceUnavailableException, type CanActivate, type ExecutionContext } from '@nestjs/common';
import { exchangeOf, onClose } from './exchange.js';

/**
 * Keeps count of the HTTP requests in progress, and refuses new ones during a shutdown. Nest goes on serving until
 * after the providers have closed their pools, so a busy server would otherwise never be drained.
 */
export class Requests implements CanActivate {
  private readonly open = new Set<ServerResponse>();
  isRefusing = false;

  /** A response that has begun isn't counted, since it may be a stream of events that never ends. */
  get unanswered(): number {
    return [...this.open].filter((response) => !response.headersSent).length;
  }

  /** The server doesn't close while a response is open. */
  disconnectAll(): void {
    for (const response of this.open) response.destroy();
  }

  canActivate(context: ExecutionContext): boolean {
    const type = context.getType<string>();
    // A microservice's message isn't refused, since its sender may never hear of that.
    if (this.isRefusing && (type === 'http' || type === 'graphql')) throw new ServiceUnavailableException();
    if (type === 'http') {
      const exchange = exchangeOf(context);
      this.open.add(exchange.response);
      onClose(exchange, () => this.open.delete(exchange.response));
    }
    return true;
  }
}
