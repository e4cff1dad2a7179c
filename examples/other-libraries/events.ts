import { detached } from 'context-decorators';
import type { Transactions } from 'context-decorators/transactions';

interface Bus {
  emit(event: string, payload: unknown): unknown;
}

export function publish(db: Transactions, bus: Bus, event: string, payload: unknown): Promise<void> {
  return db.afterCommit(() => void detached(() => bus.emit(event, payload)));
}
