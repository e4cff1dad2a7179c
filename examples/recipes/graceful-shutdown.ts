import type { Server } from 'node:http';
import { drain } from 'context-decorators/diagnostics';

export function shutDownOnSigterm(
  server: Server,
  closeClients: () => Promise<void>,
  timeoutMs: number,
): void {
  async function shutDown(): Promise<void> {
    const until = Date.now() + timeoutMs;
    // A request that has been accepted may not have asked for its lock yet.
    await new Promise((resolve) => {
      server.close(resolve);
      setTimeout(resolve, timeoutMs).unref();
    });
    const left = await drain({ timeoutMs: Math.max(0, until - Date.now()) });
    if (left.locks.length + left.transactions.length > 0) {
      console.error('Unfinished at shutdown: %s', JSON.stringify(left));
      // A pool would wait for ever for the connection of a stuck transaction.
      process.exit(1);
    }
    server.closeAllConnections();
    await closeClients();
  }
  process.once('SIGTERM', () => void shutDown());
}
