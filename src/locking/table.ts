import type { KeyLock } from './key-lock.js';
import type { Subject } from './keys.js';

/**
 * The locks of the keys that are in use. The newest stays out of the Map: V8 rebuilds a Map each time that it is
 * emptied, which would be half the cost of a free lock. Version 0.1.0 may have put a plain Map in a table's place.
 */
export class Table {
  private newestKey: Subject | undefined;
  private newest: KeyLock | undefined;
  private readonly older = new Map<Subject, KeyLock>();

  get(key: Subject): KeyLock | undefined {
    if (this.newest && key === this.newestKey) return this.newest;
    return this.older.size > 0 ? this.older.get(key) : undefined;
  }

  /** For a key that has no entry. */
  set(key: Subject, lock: KeyLock): void {
    if (this.newest) this.older.set(this.newestKey as Subject, this.newest);
    this.newestKey = key;
    this.newest = lock;
  }

  delete(key: Subject): void {
    if (key === this.newestKey) this.newestKey = this.newest = undefined;
    else this.older.delete(key);
  }

  *keys(): Generator<Subject> {
    yield* this.older.keys();
    if (this.newestKey !== undefined) yield this.newestKey;
  }

  clear(): void {
    for (const key of this.keys()) this.delete(key);
  }
}
