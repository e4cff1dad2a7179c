/** What the module does to HTTP requests: it counts them, refuses them at the end, and aborts those that nobody waits for. */
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { ServiceUnavailableException, type ArgumentsHost, type NestInterceptor } from '@nestjs/common';
import { Observable } from 'rxjs';
import { isObject } from '../../core/thenable.js';
import { Cancellation, currentCancellation, withCancellation } from '../../scope/cancellation.js';
import { currentScope, runInScope } from '../../scope/storage.js';

/** The requests in progress. A GraphQL request is one of them, however many resolvers it runs. */
export class Requests {
  readonly open = new Set<ServerResponse>();
  isRefusing = false;

  readonly middleware = (
    request: IncomingMessage,
    response: ServerResponse,
    next: (error?: Error) => void,
  ): void => {
    if (!this.isRefusing) {
      this.open.add(response);
      onClose(request, response, () => this.open.delete(response));
      return next();
    }
    // A client that went on using its connection would keep the server from closing.
    if (request.httpVersionMajor === 1) response.setHeader('connection', 'close');
    next(new ServiceUnavailableException());
  };

  /** Returns the responses that a shutdown waits for. A stream of server-sent events isn't one, since it never ends. */
  unanswered(): ServerResponse[] {
    return [...this.open].filter((response) => {
      const type = response.getHeader('content-type') ?? response.req.headers.accept;
      return !response.headersSent || !String(type).includes('text/event-stream');
    });
  }
}

class DisconnectError extends Error {
  override readonly name = 'AbortError';
  readonly code = 'ERR_CLIENT_DISCONNECTED';
}

/** Runs an HTTP handler under a signal that aborts if the client leaves before the response has been written. */
export const disconnectInterceptor: NestInterceptor = {
  intercept(context, next) {
    const exchange = exchangeOf(context);
    if (!exchange) return next.handle();
    const [request, response] = exchange;
    const cancellation = new Cancellation(currentCancellation());
    onClose(request, response, () => {
      if (!response.writableEnded) cancellation.abort(new DisconnectError('The client has disconnected.'));
      cancellation.end();
    });
    const scope = withCancellation(cancellation, currentScope());
    // Subscribe in the scope too, since a later interceptor may call the handler only when it is subscribed to.
    return new Observable((subscriber) => runInScope(scope, () => next.handle().subscribe(subscriber)));
  },
};

/**
 * Returns Node's own request and response, which Express extends and Fastify keeps in `raw`. A handler that
 * `ExternalContextCreator` made has neither, though by default its type is `'http'` too.
 */
export function exchangeOf(host: ArgumentsHost): [IncomingMessage, ServerResponse] | undefined {
  if (host.getType() !== 'http') return undefined;
  const [request, response] = host
    .getArgs<unknown[]>()
    .map((message) => (isObject(message) && !('once' in message) ? message.raw : message));
  if (!isObject(request) || !isObject(response) || !('writeHead' in response)) return undefined;
  return [request, response] as unknown as [IncomingMessage, ServerResponse];
}

/** Calls `listener` once, when the response has been sent or its client has gone. That may be at once. */
function onClose(request: IncomingMessage, response: ServerResponse, listener: () => void): void {
  // A serverless adapter makes up its requests, which may have no socket, and responses that finish but never close.
  const socket = request.socket as Socket | undefined;
  if (response.destroyed || socket?.destroyed) return listener();
  // A pipelined response has no socket until those before it are sent, and until then hears nothing of a close.
  const pipelined = socket && !response.socket ? closeListenersOf(socket) : undefined;
  const close = (): void => {
    pipelined?.delete(close);
    response.off('close', close).off('finish', close);
    listener();
  };
  pipelined?.add(close);
  response.on('close', close).on('finish', close);
}

const closeListeners = new WeakMap<Socket, Set<() => void>>();

/** Returns the set of functions to call when `socket` closes. They share one listener, since Node warns at the eleventh. */
function closeListenersOf(socket: Socket): Set<() => void> {
  const known = closeListeners.get(socket);
  if (known) return known;
  const listeners = new Set<() => void>();
  closeListeners.set(socket, listeners);
  socket.once('close', () => listeners.forEach((listener) => listener()));
  return listeners;
}
