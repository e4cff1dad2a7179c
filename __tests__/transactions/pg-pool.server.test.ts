import { pgPool } from './contract/pg-pool.server.js';
import { pg, typeorm, usePostgres } from './support/libraries.server.js';

const { scenariosOn } = usePostgres();

describe.each(Object.entries({ pg, typeorm }))('%s', (_name, library) =>
  pgPool(scenariosOn<unknown>(library)),
);
