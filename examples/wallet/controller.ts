import type { ServerResponse } from 'node:http';
import { Body, Controller, Get, Headers, Post, Res, UseFilters } from '@nestjs/common';
import { snapshot, type Snapshot } from 'context-decorators/diagnostics';
import { Accounts } from './accounts.js';
import { Audit, type AuditEntry } from './audit.js';
import { Logged } from './logged.js';
import { OutcomeFilter, type Receipt } from './outcomes.js';
import { Account, IdempotencyKey, parse, parsedAs, Transfer } from './requests.js';
import { Transfers } from './transfers.js';

@Controller()
@UseFilters(OutcomeFilter)
@Logged.decorate('Wallet')
export class WalletController {
  constructor(
    private readonly accounts: Accounts,
    private readonly transfers: Transfers,
    private readonly audit: Audit,
  ) {}

  @Post('accounts')
  async open(@Body(parsedAs(Account)) account: Account): Promise<Account> {
    await this.accounts.open(account);
    return account;
  }

  @Get('accounts')
  list(): Promise<Account[]> {
    return this.accounts.list();
  }

  @Post('transfers')
  async transfer(
    @Headers('idempotency-key') key: unknown,
    @Body(parsedAs(Transfer)) transfer: Transfer,
    @Res({ passthrough: true }) response: ServerResponse,
  ): Promise<Receipt> {
    const receipt = await this.transfers.send(parse(IdempotencyKey, key, 'Idempotency-Key'), transfer);
    if (receipt.outcome === 'refused') response.statusCode = 422;
    return receipt;
  }

  @Get('audit')
  trail(): Promise<AuditEntry[]> {
    return this.audit.latest();
  }

  /** Who holds each account, and who waits for it. A real service would show this only to its operators. */
  @Get('activity')
  activity(): Snapshot {
    return snapshot();
  }
}
