import { isFullRun } from '../../support/size.js';
import { mysql, postgresql } from '../../transactions/contract/index.js';
import { typeormContract } from './contract.server.js';
import { isVersion1 } from './subjects.server.js';

// The entities are made as their module loads, so the install can't wait for a hook.
jest.mock('typeorm', () => {
  const { execFileSync } = jest.requireActual<typeof import('node:child_process')>('node:child_process');
  execFileSync(process.execPath, [`${__dirname}/../../support/install.mjs`, `${__dirname}/oldest`]);
  return jest.requireActual<object>('./oldest/node_modules/typeorm');
});

test('these cases run on TypeORM 0.3', () => expect(isVersion1).toBe(false));

for (const database of isFullRun ? [postgresql, mysql] : [postgresql])
  typeormContract('TypeORM 0.3.20', database);
