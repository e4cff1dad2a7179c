import { createHash } from 'node:crypto';
import { mkdir, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Lease, LockProvider } from 'context-decorators';

export class FolderLocks implements LockProvider {
  constructor(private readonly root: string) {}

  async tryAcquire(key: string): Promise<Lease | undefined> {
    // A key is any text, and a file name isn't.
    const folder = join(this.root, createHash('sha256').update(key).digest('hex'));
    try {
      await mkdir(folder);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'EEXIST') return undefined;
      throw error;
    }
    return { release: () => rmdir(folder) };
  }
}
