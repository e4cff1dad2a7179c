import { Injectable, Module, type Provider, type Type } from '@nestjs/common';
import { getRepositoryToken, InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import { transactional, Transactions } from 'context-decorators/transactions';
import { typeormDriver } from 'context-decorators/typeorm';
import { Column, DataSource, Entity, PrimaryGeneratedColumn, Repository, type EntityManager } from 'typeorm';

@Entity()
export class Member {
  @PrimaryGeneratedColumn() id!: number;
  @Column({ unique: true }) email!: string;
}

@Injectable()
export class Members {
  constructor(
    private readonly db: Transactions,
    @InjectRepository(Member) private readonly members: Repository<Member>,
  ) {}

  @transactional(({ self }) => self.db)
  async addAll(emails: string[]): Promise<void> {
    for (const email of emails) await this.members.save({ email });
  }
}

const transactions: Provider = {
  provide: Transactions,
  inject: [DataSource],
  useFactory: (dataSource: DataSource) => new Transactions(typeormDriver(dataSource)),
};

const repositoryOf = (entity: Type<object>): Provider => ({
  provide: getRepositoryToken(entity),
  inject: [Transactions],
  useFactory: (db: Transactions<EntityManager>) => db.proxy((manager) => manager.getRepository(entity)),
});

@Module({
  imports: [TypeOrmModule.forFeature([Member])],
  providers: [transactions, repositoryOf(Member), Members],
})
// eslint-disable-next-line @typescript-eslint/no-extraneous-class -- a Nest module is an empty class
export class MembersModule {}
