/* eslint-disable @typescript-eslint/no-extraneous-class -- a Nest module is an empty class */
import { Injectable, Module, type Provider } from '@nestjs/common';
import { InjectRepository, TypeOrmModule } from '@nestjs/typeorm';
import { ContextModule } from 'context-decorators/nestjs';
import { transactional, Transactions } from 'context-decorators/transactions';
import { typeormDriver } from 'context-decorators/typeorm';
import { Column, DataSource, Entity, PrimaryGeneratedColumn, Repository } from 'typeorm';

@Entity()
export class Member {
  @PrimaryGeneratedColumn() id!: number;
  @Column({ unique: true }) email!: string;
}

@Injectable()
export class Members {
  constructor(@InjectRepository(Member) private readonly members: Repository<Member>) {}

  @transactional()
  async addAll(emails: string[]): Promise<void> {
    for (const email of emails) await this.members.save({ email });
  }
}

const transactions: Provider = {
  provide: Transactions,
  inject: [DataSource],
  useFactory: (dataSource: DataSource) => new Transactions(typeormDriver(dataSource)),
};

@Module({
  imports: [TypeOrmModule.forFeature([Member])],
  providers: [transactions, Members],
  exports: [TypeOrmModule, Transactions],
})
export class MembersModule {}

@Module({
  imports: [
    ContextModule.forRoot(),
    TypeOrmModule.forRootAsync({
      useFactory: () => ({ type: 'postgres', url: process.env.DATABASE_URL, autoLoadEntities: true }),
    }),
    MembersModule,
  ],
})
export class AppModule {}
