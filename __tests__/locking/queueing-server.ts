import type { Lease } from 'context-decorators';

/** A lock server in memory that hands each key to its waiters in turn. */
export class QueueingServer {
  readonly commands: string[] = [];
  /** The waiters of each key that is taken. */
  readonly taken = new Map<string, Set<(lease: Lease) => void>>();

  /** A provider of its own has a queue of its own, as another process does. */
  connect(name: string) {
    return {
      tryAcquire: async (key: string): Promise<Lease | undefined> => {
        this.commands.push(`${name} try`);
        return this.taken.has(key) ? undefined : this.take(key);
      },
      acquire: (key: string, { signal }: { signal: AbortSignal }) =>
        new Promise<Lease | undefined>((resolve, reject) => {
          this.commands.push(`${name} wait`);
          const waiters = this.taken.get(key);
          if (!waiters) return resolve(this.take(key));
          waiters.add(resolve);
          signal.addEventListener('abort', () => {
            if (waiters.delete(resolve)) this.commands.push(`${name} leave`);
            reject(new Error('aborted'));
          });
        }),
    };
  }

  private take(key: string): Lease {
    const waiters = new Set<(lease: Lease) => void>();
    this.taken.set(key, waiters);
    const release = () => {
      const next = [...waiters].at(0);
      if (!next) return void this.taken.delete(key);
      waiters.delete(next);
      next({ release });
    };
    return { release };
  }
}
