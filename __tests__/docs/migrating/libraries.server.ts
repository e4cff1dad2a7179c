/** This package and the two that the guide moves from, each on its own TypeORM data source, behind one interface. */
import 'reflect-metadata';
import * as cls from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { Test } from '@nestjs/testing';
import { transactional, Transactions, type TransactionOptions } from 'context-decorators/transactions';
import { typeormDriver } from 'context-decorators/typeorm';
import { ClsModule } from 'nestjs-cls';
import type { DataSource, EntityManager } from 'typeorm';
import * as patching from 'typeorm-transactional';

export type Body = () => Promise<unknown>;

export interface Library<Propagation = never> {
  /** Calls `body` from a method that has the library's decorator. */
  run(body: Body, options?: { propagation?: Propagation; isSerializable?: boolean }): Promise<unknown>;
  /** What the library has its users query through. */
  manager(): EntityManager;
}

export function ours(source: DataSource) {
  const db = new Transactions(typeormDriver(source));
  const library: Library<TransactionOptions['propagation']> = {
    run(body, { propagation, isSerializable } = {}) {
      class Service {
        @transactional(() => db, { propagation, isolation: isSerializable ? 'serializable' : undefined })
        async run() {
          return body();
        }
      }
      return new Service().run();
    },
    manager: () => db.current(),
  };
  return { ...library, db };
}

export async function nestjsCls(source: DataSource) {
  const storage = {
    module: class Storage {},
    providers: [{ provide: 'source', useValue: source }],
    exports: ['source'],
  };
  const plugin = new cls.ClsPluginTransactional({
    imports: [storage],
    adapter: new TransactionalAdapterTypeOrm({ dataSourceToken: 'source' }),
  });
  const app = await Test.createTestingModule({
    imports: [ClsModule.forRoot({ plugins: [plugin] })],
  }).compile();
  const host = app.get<cls.TransactionHost<TransactionalAdapterTypeOrm>>(cls.TransactionHost);
  const library: Library<cls.Propagation> = {
    async run(body, { propagation = cls.Propagation.Required, isSerializable } = {}) {
      class Service {
        @cls.Transactional<TransactionalAdapterTypeOrm>(
          propagation,
          isSerializable ? { isolationLevel: 'SERIALIZABLE' } : undefined,
        )
        async run() {
          return body();
        }
      }
      return new Service().run();
    },
    manager: () => host.tx,
  };
  return { ...library, host };
}

export function typeormTransactional(source: DataSource): Library<patching.Propagation> {
  patching.initializeTransactionalContext({ storageDriver: patching.StorageDriver.ASYNC_LOCAL_STORAGE });
  patching.addTransactionalDataSource(source);
  return {
    run(body, { propagation, isSerializable } = {}) {
      const isolationLevel = isSerializable ? patching.IsolationLevel.SERIALIZABLE : undefined;
      class Service {
        @patching.Transactional({ propagation, isolationLevel })
        async run() {
          return body();
        }
      }
      return new Service().run();
    },
    manager: () => source.manager,
  };
}
