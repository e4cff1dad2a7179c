/** The connections of a *moved* library, which takes them from the driver's pool in place of a pool of its own. */
import { isObject } from '../../core/thenable.js';

type SendQuery = (query: unknown, ...rest: unknown[]) => unknown;
type Take = (callback: (error: unknown, connection: Taken) => void) => void;

/** A connection of pg's or mysql2's. */
interface Taken extends MovedConnection {
  execute?: SendQuery;
  destroy?(): void;
}

export interface MovedConnection {
  query: SendQuery;
  /** A second call does nothing. Knex makes one after each stream, when the connection may be someone else's. */
  release(isBroken?: boolean): void;
}

interface Pool {
  connect?: Take;
  getConnection?: Take;
}

export function checkDatabase(library: string, dialect: string, pool: Pool): void {
  if (pool.getConnection ? dialect === 'mysql' : dialect.startsWith('postgres')) return;
  throw new TypeError(
    `db.adopt: this ${library} is for ${dialect}, but the driver's pool is for another database.`,
  );
}

/** @param options The settings by which the library's own connections would parse rows. They are added to each query. */
export async function takeConnection(pool: Pool, options: object): Promise<MovedConnection> {
  const [take, textKey] = pool.getConnection
    ? (['getConnection', 'sql'] as const)
    : (['connect', 'text'] as const);
  const connection = await new Promise<Taken>((resolve, reject) =>
    pool[take]?.((error, taken) => (error ? reject(error) : resolve(taken))),
  );
  const withOptions =
    (method: 'query' | 'execute'): SendQuery =>
    (query, ...rest) => {
      if (isObject(query) && 'submit' in query) return connection[method]?.(query, ...rest);
      return connection[method]?.(
        { ...options, ...(isObject(query) ? query : { [textKey]: query }) },
        ...rest,
      );
    };
  let isReleased = false;
  const release = (isBroken?: boolean): void => {
    if (isReleased) return;
    isReleased = true;
    if (isBroken && connection.destroy) connection.destroy();
    else connection.release(isBroken);
  };
  return Object.assign(Object.create(connection) as object, {
    query: withOptions('query'),
    execute: withOptions('execute'),
    release,
  });
}
