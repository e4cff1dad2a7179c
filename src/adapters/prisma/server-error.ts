import { isObject } from '../../core/thenable.js';

/** An error in the shape that the databases' rules read. */
export interface ServerError {
  readonly code?: unknown;
  readonly errno?: number;
  readonly severity?: unknown;
  readonly message?: unknown;
}

interface PrismaError {
  readonly name?: unknown;
  readonly code?: unknown;
  readonly message?: unknown;
  readonly cause?: unknown;
  readonly meta?: { readonly driverAdapterError?: PrismaError; readonly code?: unknown };
}

/** How the Rust engine of Prisma 6 quotes an error for which it has no code of its own. */
const QUOTED_CODE = /(?:PostgresError|MysqlError) \{ code: "?(\w+)/;

/** What the database said, out of the wrapping that Prisma gave it. */
export function serverErrorOf(error: unknown): ServerError {
  if (!isObject(error)) return {};
  const { code, message, meta } = error as PrismaError;
  const wrapper: PrismaError = meta?.driverAdapterError ?? error;
  const details = wrapper.name === 'DriverAdapterError' && isObject(wrapper.cause) ? wrapper.cause : {};
  const found =
    details.originalCode ?? details.code ?? meta?.code ?? QUOTED_CODE.exec(String(message))?.[1] ?? code;
  return { code: found, errno: Number(found), severity: details.severity, message };
}
