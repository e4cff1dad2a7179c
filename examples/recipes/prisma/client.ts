/** Stands for the file that `prisma generate` writes, so that the recipe compiles. Its test loads a generated client. */
export declare class PrismaClient {
  constructor(options: { adapter: object });
  readonly note: { create(args: { data: { id: string } }): Promise<{ id: string }> };
  $connect(): Promise<void>;
  $disconnect(): Promise<void>;
  $transaction(queries: Promise<unknown>[]): Promise<unknown[]>;
}
