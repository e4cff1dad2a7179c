import type { NestInterceptor } from '@nestjs/common';
import { Observable } from 'rxjs';
import { Cancellation, currentCancellation, withCancellation } from '../../scope/cancellation.js';
import { currentScope, runInScope } from '../../scope/storage.js';
import { exchangeOf, onClose } from './exchange.js';

class DisconnectError extends Error {
  override readonly name = 'AbortError';
  readonly code = 'ERR_CLIENT_DISCONNECTED';
}

/** Runs an HTTP handler under a signal that aborts if the client leaves before the response has been written. */
export const disconnectInterceptor: NestInterceptor = {
  intercept(context, next) {
    if (context.getType() !== 'http') return next.handle();
    const exchange = exchangeOf(context);
    const cancellation = new Cancellation(currentCancellation());
    onClose(exchange, () => {
      if (!exchange.response.writableEnded)
        cancellation.abort(new DisconnectError('The client has disconnected.'));
      cancellation.end();
    });
    const scope = withCancellation(cancellation, currentScope());
    // The subscription is in the scope too, for an interceptor that calls the handler only once it is subscribed to.
    return new Observable((subscriber) => runInScope(scope, () => next.handle().subscribe(subscriber)));
  },
};
