import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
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
});
