import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { LockProvider, Share } from 'context-decorators';
import { lockProviderContract, MemoryLocks } from 'context-decorators/testing';
import { FolderLocks } from '../../examples/recipes/folder-locks.js';
import { afterThisFile } from '../support/servers-cleanup.js';
import { lockContract } from './contract.js';

describe('in the process', () => lockContract(async () => undefined));

describe("with the docs' own provider, which has no signal and no token", () => {
  let root: string;
  beforeAll(() => {
    root = mkdtempSync(join(tmpdir(), 'folder-locks-'));
    afterThisFile(() => rmSync(root, { recursive: true }));
  });
  lockContract(async () => new FolderLocks(root));
  const without = ['waiting', 'sharing', 'tokens', 'confirm', 'holderOf'] as const;
  test.each(lockProviderContract(() => new FolderLocks(root), { without }))('$name', ({ run }) => run());
});

describe('the exported contract', () => {
  const without = ['holderOf'] as const;
  const memory = new MemoryLocks();
  test.each(lockProviderContract(() => memory, { without }))('on MemoryLocks: $name', ({ run }) => run());

  /** Returns what the cases say of a `MemoryLocks` in which `flaw` has replaced some members. */
  async function failuresOf(flaw: (sound: MemoryLocks) => Partial<Record<keyof LockProvider, unknown>>) {
    const sound = new MemoryLocks();
    const flawed = Object.assign(Object.create(sound) as LockProvider, flaw(sound));
    const runs = lockProviderContract(() => flawed, { without }).map(({ run }) => run().catch(String));
    return (await Promise.all(runs)).join('\n');
  }

  test.each<[string, Parameters<typeof failuresOf>[0], string]>([
    [
      'ignores case',
      (sound) => ({ tryAcquire: (key: string) => sound.tryAcquire(key.toLowerCase()) }),
      'A free key was refused',
    ],
    ["can't share", () => ({ tryAcquireShared: undefined }), "pass { without: ['sharing'] }"],
    [
      'gives a permit too many',
      (sound) => ({
        tryAcquireShared: (key: string, share: Share) =>
          sound.tryAcquireShared(
            key,
            share.mode === 'limit' ? { ...share, permits: share.permits + 1 } : share,
          ),
      }),
      'A fourth of 3 permits',
    ],
    [
      'takes readers for writers',
      (sound) => ({
        tryAcquireShared: (key: string, share: Share) =>
          share.mode === 'read' ? sound.tryAcquire(key) : sound.tryAcquireShared(key, share),
      }),
      'A free share was refused',
    ],
    [
      'has one token',
      (sound) => ({
        tryAcquire: (key: string) =>
          sound.tryAcquire(key).then((lease) => lease && { ...lease, token: 10n ** 9n }),
      }),
      "A token wasn't higher",
    ],
  ])('fails a provider that %s', async (_what, flaw, message) => {
    expect(await failuresOf(flaw)).toContain(message);
  });

  test('refuses a feature that it does not know', () => {
    expect(() => lockProviderContract(() => memory, { without: ['shares' as never] })).toThrow('"sharing"');
  });
});
