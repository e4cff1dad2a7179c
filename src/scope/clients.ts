/** The pools and clients that transactions and locks run on. A shutdown keeps them open until that work has ended. */
import { isObject } from '../core/thenable.js';
import { sharedState } from './shared.js';

class Clients {
  readonly known = new WeakSet();
  readonly all = new Set<WeakRef<object>>();
  readonly collected = new FinalizationRegistry<WeakRef<object>>((reference) => this.all.delete(reference));
}

declare module './shared.js' {
  interface SharedState {
    clients?: Clients;
  }
}

/** Call it with each object that the application may close, by a method such as `end`, `close` or `quit`. */
export function noteClient(client: unknown): void {
  const { known, all, collected } = (sharedState().clients ??= new Clients());
  if (!isObject(client) || known.has(client)) return;
  const reference = new WeakRef(client);
  known.add(client);
  all.add(reference);
  collected.register(client, reference);
}

export function notedClients(): object[] {
  return [...(sharedState().clients?.all ?? [])].flatMap((reference) => reference.deref() ?? []);
}
