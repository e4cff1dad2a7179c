export type ServerKind = 'postgres' | 'mysql' | 'mariadb' | 'mongodb';

export interface SharedDatabase {
  url: string;
  port: number;
  /** The database's name. */
  database: string;
}

/**
 * A new, empty database on a server that all test files of the run share, and that starts when the first one asks.
 * Other files use the server meanwhile, so a test that stops it or changes a global setting starts its own.
 */
export async function sharedDatabase(kind: ServerKind) {
  const host = process.env.SHARED_SERVERS_URL;
  if (!host) throw new Error('Only a file named *.server.test.ts can use a shared server.');
  const response = await fetch(`${host}/${kind}`, { method: 'POST' });
  if (!response.ok) throw new Error(await response.text());
  return (await response.json()) as SharedDatabase;
}
