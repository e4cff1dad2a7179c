import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { ArgumentsHost } from '@nestjs/common';

/** Node's own request and response. */
export interface Exchange {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
}

/** Express extends Node's objects, and Fastify keeps them in `raw`. */
export function exchangeOf(host: ArgumentsHost): Exchange {
  const [request, response] = host.getArgs<[object, object]>();
  const raw = isWrapped(response);
  return {
    request: (raw && isWrapped(request) ? request.raw : request) as IncomingMessage,
    response: (raw ? response.raw : response) as ServerResponse,
  };
}

function isWrapped(message: object): message is { raw: object } {
  return 'raw' in message && !('once' in message);
}

/** Calls `listener` once, when the response has been sent or its client has gone. That may be now. */
export function onClose({ request, response }: Exchange, listener: () => void): void {
  // A serverless adapter makes up its requests, which may have no socket, and responses that finish but never close.
  const socket = request.socket as Socket | undefined;
  if (response.destroyed || socket?.destroyed) return listener();
  // A pipelined response has no socket until its turn, and gets no event if the connection closes before that.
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

/** One real listener for them all, since Node warns of a leak at the eleventh. */
function closeListenersOf(socket: Socket): Set<() => void> {
  const known = closeListeners.get(socket);
  if (known) return known;
  const listeners = new Set<() => void>();
  closeListeners.set(socket, listeners);
  socket.once('close', () => listeners.forEach((listener) => listener()));
  return listeners;
}
