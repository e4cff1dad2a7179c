import { locked } from 'context-decorators';

export interface Token {
  readonly value: string;
  /** In milliseconds since the epoch. */
  readonly expiresAt: number;
}

/** A token must last through the request that it is sent with. */
const MARGIN_MS = 30_000;

export class Tokens {
  private token: Token | undefined;

  constructor(private readonly fetchToken: () => Promise<Token>) {}

  async get(): Promise<string> {
    return (this.fresh() ?? (await this.refresh())).value;
  }

  @locked({ timeoutMs: 10_000 })
  private async refresh(): Promise<Token> {
    // The caller in front may have refreshed it while this one waited.
    return this.fresh() ?? (this.token = await this.fetchToken());
  }

  private fresh(): Token | undefined {
    return this.token && this.token.expiresAt - MARGIN_MS > Date.now() ? this.token : undefined;
  }
}
