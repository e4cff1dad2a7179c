import { connections } from './contract/connections.server.js';
import { lateWork } from './contract/late-work.js';
import { outcomes } from './contract/outcomes.js';
import { randomTrees } from './contract/random-trees.js';
import { savepoints } from './contract/savepoints.js';
import { drizzle, kysely, pg, typeorm, usePostgres } from './support/libraries.server.js';

const { scenariosOn } = usePostgres();

describe.each(Object.entries({ pg, typeorm, kysely, drizzle }))('%s', (_name, library) => {
  const scenario = scenariosOn<unknown>(library);
  describe('outcomes', () => outcomes(scenario));
  describe('savepoints', () => savepoints(scenario));
  describe('late work', () => lateWork(scenario));
  describe('connections', () => connections(scenario));
  describe('random trees', () => randomTrees(scenario, ['join', 'savepoint', 'new'], 150));
});
