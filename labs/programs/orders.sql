-- A table in memory with two indexes, a join, and a sort.
create table orders(id integer primary key, customer text, note text, amount integer);
create index by_customer on orders(customer);
create index by_amount on orders(amount);
with recursive numbers(n) as (select 1 union all select n + 1 from numbers where n < 60000)
insert into orders select n, 'c' || (n * 7919 % 5000), printf('%.*c', n % 200, 'x'), n * 31 % 9973 from numbers;
select count(*), sum(length(notes)) from (select group_concat(note) as notes from orders group by customer);
delete from orders where id % 3 = 0;
select count(*) from orders a join orders b on a.customer = b.customer and a.amount < b.amount;
